// ECG paper: the rhythm band, each beat's type, the P waves, one or two leads, and the atrial signal.

import { COLOURS, byId, clamp, clock, fill, labelText, penFor, write } from "./common.js";
import { shownLeads, state } from "./state.js";

const canvas = byId("strip");
const MM = 4, MM_PER_S = 25; // pixels in a millimetre of paper
const LEFT = 10 * MM, BAND = 20, TYPES = 20, TOP = BAND + TYPES; // the pulse is in the left margin
const LEAD = 30 * MM, ATRIAL = 20 * MM, ATRIAL_GAIN = 4, HANDLE = 8;

export const stripSeconds = () => Math.min((canvas.clientWidth - LEFT) / MM / MM_PER_S, 60);
const xOf = (time) => LEFT + (time - state.strip.start) * MM * MM_PER_S;
export const timeAt = (event) => clamp(state.strip.start + (event.offsetX - LEFT) / MM / MM_PER_S, 0, state.recording.duration_s);

// The episode whose edge is under the pointer, and which edge: 0 or 1.
export function handleAt(event) {
  for (const span of [...(state.selection ? [state.selection] : []), ...state.recording.episodes]) {
    const edge = span.findIndex((time) => Math.abs(xOf(time) - event.offsetX) <= HANDLE);
    if (edge >= 0) return { span, edge };
  }
  return null;
}

export function drawPaper(pen, top, width, bottom, mm = MM) {
  fill(pen, "#fffafa", 0, top, width, bottom - top);
  for (const [step, colour] of [[mm, "#fbe7e7"], [5 * mm, "#f1bcbc"]]) {
    for (let x = 0; x < width; x += step) fill(pen, colour, x, top, 1, bottom - top);
    for (let y = top; y <= bottom; y += step) fill(pen, colour, 0, y, width, 1);
  }
}

// Samples are in microvolts, and null where missing. The pulse is 10 mm high at 10 mm/mV.
function drawTrace(pen, samples, top, height, gain, pulseMv, name, colour) {
  const known = samples.filter((value) => value !== null);
  const [low, high] = [Math.min(0, ...known), Math.max(1000 * pulseMv, ...known)];
  const zero = top + clamp(height / 2 + (high + low) / 2000 * gain * MM, 0.3 * height, 0.8 * height);
  const yOf = (microvolts) => clamp(zero - microvolts / 1000 * gain * MM, TOP, canvas.clientHeight);
  const step = (state.strip.end - state.strip.start) * MM * MM_PER_S / samples.length;
  const path = new Path2D(`M0 ${zero}h${2 * MM}V${yOf(1000 * pulseMv)}h${5 * MM}V${zero}h${2 * MM}`);
  samples.forEach((value, at) => {
    if (value !== null) path[at && samples[at - 1] !== null ? "lineTo" : "moveTo"](LEFT + at * step, yOf(value));
  });
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.2, lineJoin: "round" });
  pen.stroke(path);
  write(pen, name, 4, top + height - 5, colour);
}

function drawBand(pen) {
  const { recording, strip } = state;
  fill(pen, "#f1f4f7", LEFT, 0, canvas.clientWidth, BAND);
  const spans = [
    ...recording.episodes.map((span) => [...span, "af", "AF"]),
    ...strip.noise.map((span) => [...span, "noisy", "not analysable"]),
    ...recording.corrections.map((span) => [...span, `${labelText(span[2])}, reviewed`]),
  ];
  for (const [start, end, label, text] of spans.filter(([a, b]) => b > strip.start && a < strip.end)) {
    const left = Math.max(xOf(start), LEFT), right = Math.min(xOf(end), canvas.clientWidth);
    fill(pen, COLOURS[label] ?? COLOURS.other, left, 0, right - left, BAND);
    if (right - left > 100) write(pen, text, left + 10, 14, COLOURS.N);
  }
}

function drawSelection(pen, height) {
  const span = state.dragged ?? (state.adding === null ? state.selection : [state.adding, state.cursor]);
  for (const edge of state.recording.episodes.flat()) fill(pen, "#c2362b", xOf(edge) - 3, 0, 6, BAND);
  if (!span) return;
  const [left, right] = span.map((time) => clamp(xOf(time), -20, canvas.clientWidth + 20));
  fill(pen, COLOURS.selected, Math.max(left, LEFT), BAND - 2, right - Math.max(left, LEFT), 2);
  for (const x of [left, right].filter((own) => own >= LEFT - 1)) {
    fill(pen, COLOURS.selected, x - 4, 0, 8, BAND);
    fill(pen, COLOURS.selected, x - 0.5, TOP, 1, height);
  }
}

function drawBeats(pen, height) {
  state.strip.beats.forEach(([time, kind], at, beats) => {
    if (xOf(time) < LEFT) return;
    if (time === state.cursor) fill(pen, "#23659f1f", xOf(time) - 14, BAND, 28, height);
    if (at && xOf(time) - xOf(beats[at - 1][0]) > 46) {
      const before = beats[at - 1][0];
      write(pen, Math.round(1000 * (time - before)), Math.max(xOf((time + before) / 2), LEFT / 2), BAND + 14, "#8b95a1", "center");
    }
    pen.font = "bold 12px system-ui, sans-serif";
    write(pen, kind, xOf(time), BAND + 14, COLOURS[kind], "center");
    pen.font = "11px system-ui, sans-serif";
  });
}

function drawPWaves(pen) {
  for (const time of state.strip.p_waves.filter((own) => xOf(own) >= LEFT)) {
    fill(pen, "#0d6b5c1c", xOf(time) - 5, TOP, 10, LEAD);
    write(pen, "p", xOf(time), TOP + 11, "#0d6b5c", "center");
  }
}

export function drawStrip() {
  const { strip, recording, gain } = state;
  const height = TOP + Math.max((strip?.signals.length ?? 1) * LEAD, LEAD) + ATRIAL;
  canvas.style.height = `${height + 16}px`;
  const pen = penFor(canvas);
  if (!strip) return;
  drawPaper(pen, TOP, canvas.clientWidth, height);
  drawBand(pen);
  drawBeats(pen, height - BAND);
  drawPWaves(pen);
  strip.signals.forEach((samples, at) => {
    drawTrace(pen, samples, TOP + at * LEAD, LEAD, gain, 1, recording.leads[shownLeads()[at]], "#111");
  });
  if (!strip.signals.length) write(pen, "There is no signal to show, only the times of the beats.", LEFT, TOP + 30);
  if (strip.atrial?.some((value) => value !== null)) {
    const name = `atrial signal, ${gain * ATRIAL_GAIN} mm/mV`;
    drawTrace(pen, strip.atrial, height - ATRIAL, ATRIAL, gain * ATRIAL_GAIN, 0.1, name, "#0d6b5c");
  }
  drawSelection(pen, height - TOP);
  for (let time = Math.ceil(strip.start / 2) * 2; time < strip.end - 1.6; time += 2) write(pen, clock(time), xOf(time), height + 13, COLOURS.quiet, "center");
  const ofDay = recording.time_of_day_s === null ? "" : `${clock((recording.time_of_day_s + strip.start) % 86400)} by the clock · `;
  fill(pen, "#fff", canvas.clientWidth - pen.measureText(`${ofDay}25 mm/s`).width - 8, height + 1, 300, 16);
  write(pen, `${ofDay}25 mm/s`, canvas.clientWidth, height + 13, COLOURS.quiet, "right");
}
