// A caliper, which is dragged across ECG paper. A mark is two points, in millimetres of that paper.

import { write } from "./common.js";
import { state } from "./state.js";

const MM_PER_S = 25, COLOUR = "#b3470c";

// Lets a drag on a canvas measure, while the caliper is on or Shift is down. Returns what draws the mark.
export function caliperOn(canvas, pixelsPerMm, redraw) {
  let mark = null, isDown = false;
  const pointOf = (event) => [event.offsetX / pixelsPerMm(), event.offsetY / pixelsPerMm()];
  const listen = (type, react) => canvas.addEventListener(type, (event) => {
    if (!react(event)) return;
    event.stopImmediatePropagation();
    redraw();
  });
  listen("pointerdown", (event) => {
    isDown = state.measuring || event.shiftKey;
    mark = isDown ? { from: pointOf(event), to: pointOf(event), strip: state.strip, gain: state.gain } : null;
    if (isDown) canvas.setPointerCapture(event.pointerId);
    return isDown;
  });
  listen("pointermove", (event) => isDown && (mark.to = pointOf(event)));
  for (const type of ["pointerup", "pointercancel"]) listen(type, () => isDown && !(isDown = false));

  return (pen) => {
    delete canvas.dataset.measured;
    if (!mark || mark.strip !== state.strip || mark.gain !== state.gain) return;
    const ms = Math.round(1000 * Math.abs(mark.to[0] - mark.from[0]) / MM_PER_S), mv = Math.abs(mark.to[1] - mark.from[1]) / mark.gain;
    if (!ms && !mv) return;
    const text = canvas.dataset.measured = [`${ms} ms`, ms >= 150 && `${Math.round(60000 / ms)} bpm`, mv >= 0.05 && `${mv.toFixed(2)} mV`].filter(Boolean).join(" · ");
    const [[x0, y0], [x1, y1]] = [mark.from, mark.to].map((point) => point.map((mm) => mm * pixelsPerMm()));
    const top = Math.min(y0, y1) - 30, bottom = Math.max(y0, y1) + 30;
    Object.assign(pen, { strokeStyle: COLOUR, lineWidth: 1.2, font: "bold 13px system-ui, sans-serif", fillStyle: "#fffffff0" });
    pen.stroke(new Path2D(`M${x0} ${top}V${bottom}M${x1} ${top}V${bottom}M${x0} ${y0}H${x1}M${x1 - 5} ${y1}h10`));
    const half = pen.measureText(text).width / 2 + 4, x = Math.min(Math.max((x0 + x1) / 2, half), canvas.clientWidth - half), y = Math.max(top - 4, 14);
    pen.fillRect(x - half, y - 13, 2 * half, 17);
    write(pen, text, x, y, COLOUR, "center");
  };
}
