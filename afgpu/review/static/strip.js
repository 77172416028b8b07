// ECG paper: the rhythm, the events, each beat's type, the P waves, one or two leads, and the atrial signal.

import { caliperOn } from "./caliper.js";
import { COLOURS, EVENT_COLOURS, byId, clamp, clock, fill, labelText, penFor, scaleText, write } from "./common.js";
import { callAt, eventSelection, flutters, isOnStrip, labelled, shownLeads, state } from "./state.js";

const canvas = byId("strip");
const MM = 4, MM_PER_S = 25; // pixels in a millimetre of paper
const LEFT = 10 * MM; // the pulse is in this margin
const BAND = 20, EVENTS = BAND + 16, TOP = EVENTS + 18; // where the rows of rhythm, events and beats end
const SQUARE = 5 * MM, LEAD_SQUARES = 5, ATRIAL_SQUARES = 3, ATRIAL_GAIN = 4, HANDLE = 8;

const drawCaliper = caliperOn(canvas, () => MM, () => drawStrip());

export const stripSeconds = () => Math.min((canvas.clientWidth - LEFT) / MM / MM_PER_S, 60);
const xOf = (time) => LEFT + (time - state.strip.start) * MM * MM_PER_S;
export const timeAt = (event) => clamp(state.strip.start + (event.offsetX - LEFT) / MM / MM_PER_S, 0, state.recording.duration_s);
const eventsOnStrip = () => state.recording.event_rows.filter(([kind, ...span]) => kind !== "flutter" && isOnStrip(span));

// The handle in the rhythm's band that is under the pointer: its selection, and which edge, 0 or 1.
export function handleAt(event) {
  const calls = [...flutters(), ...state.recording.episodes].filter(isOnStrip).map(([start]) => callAt(start));
  for (const selection of event.offsetY <= BAND ? [state.selection, ...calls] : []) {
    const edge = selection?.kind === "rhythm" ? selection.span.findIndex((time) => Math.abs(xOf(time) - event.offsetX) <= HANDLE) : -1;
    if (edge >= 0) return { selection, edge };
  }
  return null;
}

// The call or the event whose band is under the pointer.
export function bandAt(event) {
  if (event.offsetY <= BAND) return callAt(timeAt(event));
  const found = event.offsetY <= EVENTS && eventsOnStrip().findLast(([, start, end]) => xOf(start) - 4 <= event.offsetX && event.offsetX <= Math.max(xOf(end), xOf(start) + 60));
  return found ? eventSelection(found) : null;
}

export function drawPaper(pen, top, width, bottom, mm = MM) {
  fill(pen, "#fffafa", 0, top, width, bottom - top);
  for (const [step, colour] of [[mm, "#fbe7e7"], [5 * mm, "#f1bcbc"]]) {
    for (let x = 0; x < width; x += step) fill(pen, colour, x, top, 1, bottom - top);
    for (let y = top; y <= bottom; y += step) fill(pen, colour, 0, y, width, 1);
  }
}

// A lane is as many large squares as its trace needs. Samples are in microvolts, and null where missing.
function laneOf(samples, gain, pulseMv, leastSquares, name, colour) {
  const pixels = (microvolts) => microvolts / 1000 * gain * MM;
  const [low, high] = [Math.min(0, ...samples), Math.max(1000 * pulseMv, ...samples)].map(pixels);
  const height = SQUARE * Math.max(Math.ceil((high - low + SQUARE) / SQUARE), leastSquares);
  return { samples, pixels, pulse: pixels(1000 * pulseMv), height, zero: (height + high + low) / 2, name, colour };
}

function lanes() {
  const { strip, recording, gain } = state;
  const leads = strip.signals.map((samples, at) => laneOf(samples, gain, 1, LEAD_SQUARES, recording.leads[shownLeads()[at]], "#111"));
  const name = `atrial signal, magnified ${ATRIAL_GAIN} times`;
  const hasAtrial = strip.atrial?.some((value) => value !== null);
  return hasAtrial ? [...leads, laneOf(strip.atrial, gain * ATRIAL_GAIN, 0.1, ATRIAL_SQUARES, name, "#0d6b5c")] : leads;
}

function drawLane(pen, { samples, pixels, pulse, height, zero: ownZero, name, colour }, top) {
  const zero = top + ownZero, step = (state.strip.end - state.strip.start) * MM * MM_PER_S / samples.length;
  const path = new Path2D(`M0 ${zero}h${2 * MM}v${-pulse}h${5 * MM}V${zero}h${2 * MM}`);
  samples.forEach((value, at) => {
    if (value !== null) path[at && samples[at - 1] !== null ? "lineTo" : "moveTo"](LEFT + at * step, zero - pixels(value));
  });
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.2, lineJoin: "round" });
  pen.stroke(path);
  write(pen, name, 4, top + height - 4, colour);
}

const pixelsOf = ([start, end]) => [Math.max(xOf(start), LEFT), Math.min(xOf(end), canvas.clientWidth)];

function drawBands(pen) {
  const { recording, strip } = state;
  fill(pen, "#f1f4f7", LEFT, 0, canvas.clientWidth, BAND);
  const spans = [
    ...recording.episodes.map((span) => [...span, "af", "AF"]),
    ...flutters().map((span) => [...span, "flutter", "Flutter"]),
    ...strip.noise.map((span) => [...span, "noisy", "not analysable"]),
    ...labelled("rhythm").map(([start, end, label]) => [start, end, label, `${labelText(label)}, reviewed`]),
  ];
  for (const span of spans.filter(isOnStrip)) {
    const [left, right] = pixelsOf(span), [, , label, text] = span;
    fill(pen, COLOURS[label] ?? COLOURS.other, left, 0, right - left, BAND);
    if (right - left > pen.measureText(text).width + 14) write(pen, text, left + 10, 14, COLOURS.N);
  }
  let taken = 0; // by the last event's name
  for (const [kind, ...span] of eventsOnStrip()) {
    const [left, right] = pixelsOf(span), name = state.archive.event_names[kind];
    const x = Math.max(left, taken) + 4;
    fill(pen, `${EVENT_COLOURS[kind]}30`, left, BAND + 1, right - left, EVENTS - BAND - 1);
    fill(pen, EVENT_COLOURS[kind], left, EVENTS - 2, right - left, 2);
    write(pen, name, x, EVENTS - 4, EVENT_COLOURS[kind]);
    taken = x + pen.measureText(name).width + 4;
  }
}

function drawSelection(pen, height) {
  const adding = state.adding === null ? null : [state.adding, state.cursor].sort((a, b) => a - b);
  const span = state.dragged ?? adding ?? state.selection?.span;
  const edges = [...state.recording.episodes, ...flutters()].flat().map(xOf);
  for (const x of edges.filter((own) => own >= LEFT - 1)) fill(pen, "#c2362b", x - 3, 0, 6, BAND);
  if (!span) return;
  const [left, right] = pixelsOf(span);
  if (left < right) {
    fill(pen, COLOURS.selected, left, BAND - 2, right - left, 2);
    fill(pen, `${COLOURS.selected}12`, left, TOP, right - left, height);
  }
  for (const x of span.map(xOf).filter((own) => own >= LEFT - 1)) {
    fill(pen, COLOURS.selected, x - 4, 0, 8, BAND);
    fill(pen, COLOURS.selected, x - 0.5, TOP, 1, height);
  }
}

function drawBeats(pen, height) {
  state.strip.beats.forEach(([time, kind], at, beats) => {
    if (xOf(time) < LEFT) return;
    if (time === state.cursor) fill(pen, "#23659f1f", xOf(time) - 14, EVENTS, 28, height);
    if (at && xOf(time) - xOf(beats[at - 1][0]) > 46) {
      const before = beats[at - 1][0];
      write(pen, Math.round(1000 * (time - before)), Math.max(xOf((time + before) / 2), LEFT / 2), EVENTS + 14, "#8b95a1", "center");
    }
    pen.font = "bold 12px system-ui, sans-serif";
    write(pen, kind, xOf(time), EVENTS + 14, COLOURS[kind], "center");
    pen.font = "11px system-ui, sans-serif";
  });
}

function drawPWaves(pen) {
  for (const time of state.strip.p_waves.filter((own) => xOf(own) >= LEFT)) {
    fill(pen, "#0d6b5c1c", xOf(time) - 5, TOP, 10, LEAD_SQUARES * SQUARE);
    write(pen, "p", xOf(time), TOP + 11, "#0d6b5c", "center");
  }
}

export function drawStrip() {
  const { strip, recording } = state, shown = strip ? lanes() : [];
  const bottom = shown.reduce((top, lane) => top + lane.height, TOP + (shown.length ? 0 : 3 * SQUARE));
  canvas.style.height = `${bottom + 16}px`;
  const pen = penFor(canvas);
  if (!strip) return;
  drawPaper(pen, TOP, canvas.clientWidth, bottom);
  drawBands(pen);
  drawBeats(pen, bottom - EVENTS);
  drawPWaves(pen);
  shown.reduce((top, lane) => { drawLane(pen, lane, top); return top + lane.height; }, TOP);
  if (!strip.signals.length) write(pen, "There is no signal to show, only the times of the beats.", LEFT, TOP + 30);
  drawSelection(pen, bottom - TOP);
  for (let time = Math.ceil(strip.start / 2) * 2; time < strip.end - 0.3; time += 2) write(pen, clock(time), xOf(time), bottom + 13, COLOURS.quiet, "center");
  drawCaliper(pen);
  const ofDay = recording.time_of_day_s === null ? "" : `, which is ${clock((recording.time_of_day_s + strip.start) % 86400)} by the clock`;
  byId("scale").textContent = `From ${clock(strip.start)}${ofDay}; ${scaleText(state.gain)}.`;
}
