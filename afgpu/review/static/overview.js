// The recording's RR intervals as dots, over its episodes and noise.

import { COLOURS, EVENT_COLOURS, byId, clamp, clock, fill, penFor, write } from "./common.js";
import { labelled, state } from "./state.js";

const canvas = byId("overview");
const LEFT = 34, TOP = 8, HEIGHT = 108, CELL = 2;
const TICKS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200, 86400];

const width = () => canvas.clientWidth - LEFT;
const xOf = (time) => LEFT + clamp((time - state.zoom[0]) / (state.zoom[1] - state.zoom[0]), 0, 1) * width();

export const columns = () => Math.floor(width() / CELL);
export const timeAt = (event) => state.zoom[0] + clamp((event.offsetX - LEFT) / width(), 0, 1) * (state.zoom[1] - state.zoom[0]);

function band(pen, [start, end], colour, top = TOP, height = HEIGHT) {
  if (end < state.zoom[0] || start > state.zoom[1]) return;
  fill(pen, colour, xOf(start), top, Math.max(xOf(end) - xOf(start), 1), height);
}

function drawAxes(pen, longest) {
  for (let rr = 0.5; rr <= longest; rr += 0.5) {
    const y = TOP + HEIGHT * (1 - rr / longest);
    fill(pen, "#0001", LEFT, y, width(), 1);
    write(pen, `${rr.toFixed(1)} s`, LEFT - 4, y + 4, COLOURS.quiet, "right");
  }
  const least = (state.zoom[1] - state.zoom[0]) * 90 / width();
  const tick = TICKS_S.find((seconds) => seconds >= least) ?? 86400 * Math.ceil(least / 86400);
  for (let time = Math.ceil(state.zoom[0] / tick) * tick; xOf(time) < LEFT + width() - 24; time += tick) {
    fill(pen, COLOURS.quiet, xOf(time), TOP + HEIGHT, 1, 3);
    write(pen, tick >= 86400 ? `day ${time / 86400 + 1}` : clock(time), xOf(time), TOP + HEIGHT + 14, COLOURS.quiet, "center");
  }
}

// A cell is darker the more beats it holds. Where there are few, the dots are larger.
function drawDots(pen, { dots, rows, noise }) {
  const step = width() / noise.length, rise = HEIGHT / rows;
  const most = dots.N.reduce((best, value, at) => at % 2 ? Math.max(best, value) : best, 1);
  const size = dots.N.length < 1000 ? 4 : CELL;
  for (const [kind, cells] of Object.entries(dots)) {
    for (let at = 0; at < cells.length; at += 2) {
      pen.globalAlpha = Math.min(0.12 + 0.88 * (cells[at + 1] / most) ** 0.5, 1);
      const x = LEFT + Math.floor(cells[at] / rows) * step, y = TOP + HEIGHT - (cells[at] % rows + 1) * rise;
      fill(pen, COLOURS[kind], x, y, size, size);
    }
  }
  pen.globalAlpha = 1;
}

export function drawOverview() {
  const pen = penFor(canvas), { recording, overview, selection, strip } = state;
  if (!recording || !overview) return;
  fill(pen, "#f8fafb", LEFT, TOP, width(), HEIGHT);
  recording.episodes.forEach((span) => band(pen, span, `${COLOURS.af}aa`));
  const step = width() / overview.noise.length;
  overview.noise.forEach((share, at) => {
    pen.globalAlpha = share ** 0.5;
    fill(pen, COLOURS.noisy, LEFT + at * step, TOP, step + 0.5, HEIGHT);
  });
  pen.globalAlpha = 1;
  recording.event_rows.forEach(([kind, ...span]) => band(pen, span, EVENT_COLOURS[kind], TOP + HEIGHT - 7, 7));
  labelled("rhythm").forEach((span) => band(pen, span, COLOURS[span[2]] ?? COLOURS.other, TOP, 8));
  drawAxes(pen, overview.longest_rr_s);
  drawDots(pen, overview);
  if (selection) band(pen, selection.span, COLOURS.selected, TOP - 4, 3);
  if (strip && strip.start < state.zoom[1] && strip.end > state.zoom[0]) {
    pen.strokeStyle = COLOURS.selected;
    pen.lineWidth = 1.5;
    pen.strokeRect(xOf(strip.start), TOP, Math.max(xOf(strip.end) - xOf(strip.start), 2), HEIGHT);
  }
}
