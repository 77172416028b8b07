// The twelve leads in three rows of four, above a rhythm strip. The server lays them out, in millimetres.

import { caliperOn } from "./caliper.js";
import { COLOURS, byId, clamp, clock, fill, get, oneAtATime, penFor, scaleText, write } from "./common.js";
import { state } from "./state.js";
import { drawPaper } from "./strip.js";

const panel = byId("twelve-leads"), canvas = byId("twelve");
const MOST_PIXELS = 4, PULSE_MM = 10, MM_PER_S = 25; // pixels in a millimetre, as on the strip
let sheet = null;

const pixelsPerMm = () => Math.min(panel.clientWidth / sheet.width, MOST_PIXELS);
const drawCaliper = caliperOn(canvas, pixelsPerMm, () => drawSheet());

export function drawSheet() {
  if (!state.strip) [sheet, panel.hidden] = [null, true]; // another recording is being opened
  if (!sheet || !panel.open) return;
  const mm = pixelsPerMm();
  Object.assign(canvas.style, { width: `${sheet.width * mm}px`, height: `${sheet.height * mm}px` });
  const pen = penFor(canvas);
  drawPaper(pen, 0, canvas.clientWidth, canvas.clientHeight, mm);
  if (state.selection) {
    const [left, right] = state.selection.span.map((time) => mm * clamp(PULSE_MM + MM_PER_S * (time - sheet.start_s), PULSE_MM, sheet.width));
    fill(pen, COLOURS.selected, left, 0, right - left, 4);
  }
  pen.font = "bold 12px system-ui, sans-serif";
  for (const { name, x, y } of sheet.traces) write(pen, name, x * mm, y * mm, "#111");
  pen.save();
  pen.scale(mm, mm);
  Object.assign(pen, { strokeStyle: "#111", lineWidth: 1.1 / mm, lineJoin: "round" });
  for (const { path } of sheet.traces) pen.stroke(new Path2D(path));
  pen.restore();
  drawCaliper(pen);
}

// It follows the strip, and is not asked for while it is folded away.
export const loadTwelveLeads = oneAtATime(async () => {
  sheet = null;
  panel.hidden = !state.strip || !state.recording.has_twelve_leads;
  if (panel.hidden || !panel.open) return;
  sheet = await get("twelve", { id: state.recording.id, start: state.strip.start, gain: state.gain });
  const derived = sheet.derived.length ? `; ${sheet.derived.join(", ")} derived from I and II` : "";
  byId("twelve-about").textContent = `from ${clock(sheet.start_s)}; ${scaleText(state.gain)}${derived}`;
  drawSheet();
});
