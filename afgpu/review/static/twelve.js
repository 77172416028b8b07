// The twelve leads in three rows of four, above a rhythm strip. The server lays them out, in millimetres.

import { byId, clock, get, oneAtATime, penFor, write } from "./common.js";
import { state } from "./state.js";
import { drawPaper } from "./strip.js";

const panel = byId("twelve-leads"), canvas = byId("twelve");
const MOST_PIXELS = 4; // in a millimetre, as on the strip

function draw(sheet) {
  const mm = Math.min(panel.clientWidth / sheet.width, MOST_PIXELS);
  Object.assign(canvas.style, { width: `${sheet.width * mm}px`, height: `${sheet.height * mm}px` });
  const pen = penFor(canvas);
  drawPaper(pen, 0, canvas.clientWidth, canvas.clientHeight, mm);
  pen.font = "bold 12px system-ui, sans-serif";
  for (const { name, x, y } of sheet.traces) write(pen, name, x * mm, y * mm, "#111");
  pen.scale(mm, mm);
  Object.assign(pen, { strokeStyle: "#111", lineWidth: 1.1 / mm, lineJoin: "round" });
  for (const { path } of sheet.traces) pen.stroke(new Path2D(path));
  const derived = sheet.derived.length ? `; ${sheet.derived.join(", ")} derived from I and II` : "";
  byId("twelve-about").textContent = `from ${clock(sheet.start_s)}, at 25 mm/s and 10 mm/mV${derived}`;
}

// It follows the strip, and is not asked for while it is folded away.
export const loadTwelveLeads = oneAtATime(async () => {
  panel.hidden = !state.recording?.has_twelve_leads;
  if (!panel.hidden && panel.open) draw(await get("twelve", { id: state.recording.id, start: state.start }));
});
