// Which key, button or gesture does what.

import * as go from "./actions.js";
import { byId } from "./common.js";
import * as correcting from "./correcting.js";
import * as overview from "./overview.js";
import { showStatus } from "./panels.js";
import { callAt, isOnStrip, nearestEdge, state, stretch } from "./state.js";
import * as strip from "./strip.js";
import { loadTwelveLeads } from "./twelve.js";

const { act, draw, goTo, select } = go, { label, retype } = correcting;
// Each action's keys, and what it does. The changes are those that save a correction.
const CHANGES = {
  accept: [["a"], () => label("af")], reject: [["r"], () => label("not_af")], normal: [["m"], () => label("normal")],
  flutter: [["f"], () => label("flutter")], noise: [["x"], () => label("noisy")], other: [["o"], () => label("other")],
  unlabel: [["Delete"], () => label(null)], add: [["n"], correcting.add], undo: [["u"], correcting.undo],
  typeN: [["1"], () => retype("N")], typeS: [["2"], () => retype("S")], typeV: [["3"], () => retype("V")], noBeat: [["0"], () => retype("none")],
  startHere: [["["], () => correcting.edgeToCursor(0)], endHere: [["]"], () => correcting.edgeToCursor(1)],
};
const ACTIONS = {
  ...CHANGES,
  cancel: [["Escape"], () => { Object.assign(state, { adding: null, measuring: false }); select(null); }],
  caliper: [["c"], () => { state.measuring = !state.measuring; draw(); }],
  toOnset: [["s"], () => state.selection && goTo(state.selection.span[0])],
  toOffset: [["e"], () => state.selection && goTo(state.selection.span[1])],
  back: [["ArrowLeft"], () => goTo(state.strip.start - 0.3 * strip.stripSeconds())],
  forward: [["ArrowRight"], () => goTo(state.strip.start + 1.3 * strip.stripSeconds())],
  lastBeat: [[","], () => go.stepBeat(-1)], nextBeat: [["."], () => go.stepBeat(1)],
  zoomIn: [["+", "="], () => go.zoom(0.25)], zoomOut: [["-"], () => go.zoom(4)],
  nextLead: [["l"], () => go.chooseLead((state.lead + 1) % Math.max(state.recording.leads.length, 1))],
};
const LEAST_DRAG = 6; // pixels

// A message about a key that did nothing lasts until the next. One about a failed save lasts until a save succeeds.
function clearFault() {
  if (byId("status").className && !byId("status").textContent.startsWith("Not saved")) showStatus("");
}
const whenOpen = (action, isChange) => act(() => { clearFault(); return state.strip && action(); }, isChange);
const perform = (name) => whenOpen(ACTIONS[name][1], name in CHANGES);

function actionOf(event) {
  const commanded = (event.ctrlKey || event.metaKey) && !event.getModifierState("AltGraph");
  if (commanded) return event.key === "z" && (() => perform("undo"));
  const key = event.key.length > 1 ? event.key : event.key.toLowerCase(), by = { j: 1, k: -1 }[key];
  if (by) return () => act(() => { clearFault(); return event.shiftKey ? go.stepRecording(by) : go.stepItem(by); });
  const name = Object.keys(ACTIONS).find((one) => ACTIONS[one][0].includes(key));
  return name && (() => perform(name));
}

addEventListener("keydown", (event) => {
  const isTaken = event.target.matches("input, select") || byId("unsaved").open || (event.altKey && event.key.length > 1);
  const action = !isTaken && actionOf(event);
  if (!action) return;
  event.preventDefault();
  action();
});
document.querySelectorAll("[data-do]").forEach((button) => { button.onclick = () => perform(button.dataset.do); });

byId("overview").onclick = (event) => {
  const time = overview.timeAt(event);
  whenOpen(() => go.leapTo(time));
};

// A click on a band selects its call. One on the paper moves the cursor, and keeps a selection that is on screen.
function clicked(time, band) {
  go.pointAt(time);
  const { selection } = state;
  select(band ?? (selection && isOnStrip(selection.span) ? selection : callAt(state.cursor) ?? selection));
}

// A press on a handle drags that edge, and elsewhere a drag selects.
const paper = byId("strip");
let pressed = null;
paper.onpointerdown = (event) => {
  if (!state.strip) return;
  pressed = { x: event.offsetX, time: strip.timeAt(event), handle: strip.handleAt(event), band: strip.bandAt(event), on: state.strip, moved: false };
  paper.setPointerCapture(event.pointerId);
};
paper.onpointermove = (event) => {
  if (!state.strip) return;
  paper.style.cursor = pressed?.handle ?? strip.handleAt(event) ? "ew-resize" : "";
  if (!pressed || !(pressed.moved ||= Math.abs(event.offsetX - pressed.x) > LEAST_DRAG)) return;
  const { handle, time } = pressed, now = nearestEdge(strip.timeAt(event));
  state.dragged = handle ? handle.selection.span.with(handle.edge, now) : [nearestEdge(time), now].sort((a, b) => a - b);
  draw();
};
paper.onpointerup = paper.onpointercancel = (event) => {
  const { handle, time, band, on } = pressed ?? {}, { dragged } = state, id = state.recording?.id;
  pressed = state.dragged = null;
  if (!on || event.type === "pointercancel") return draw();
  return whenOpen(() => {
    if (id !== state.recording.id) return draw();
    if (dragged && handle) return correcting.moveEdge(handle.selection, handle.edge, dragged[handle.edge]);
    if (dragged) return select(dragged[0] < dragged[1] ? stretch(dragged) : state.selection);
    return clicked(time, band);
  }, Boolean(dragged && handle));
};

const onChoice = (id, react) => { byId(id).onchange = ({ target }) => { target.blur(); react(target.value); }; };
onChoice("time", (text) => {
  const time = text.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  if (Number.isFinite(time)) whenOpen(() => go.leapTo(time, 0));
});
onChoice("lead", (lead) => whenOpen(() => go.chooseLead(Number(lead))));
onChoice("gain", (gain) => act(() => { state.gain = Number(gain); draw(); return loadTwelveLeads(); }));
onChoice("recording-order", () => act(() => go.loadArchive()));
onChoice("item-order", () => act(() => { state.item = null; select(state.selection); }));
byId("twelve-leads").ontoggle = () => whenOpen(loadTwelveLeads);
byId("search").oninput = () => act(() => go.loadArchive());
byId("search").onkeydown = ({ key, target }) => { if (key === "Enter") target.blur(); };
byId("more-recordings").onclick = () => act(() => go.loadArchive(true));
byId("more-items").onclick = () => go.listMore("items");
byId("more-events").onclick = () => go.listMore("events");
byId("tables").onclick = () => act(correcting.writeTables);

let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => whenOpen(() => Promise.all([go.zoom(1), goTo(state.cursor)])), 100);
});

// The address names the recording and the moment.
async function openAddress(hash) {
  const place = new URLSearchParams(hash.slice(1)), record = place.get("record"), [first] = state.archive.recordings;
  if (record !== null) await go.open({ record }, parseFloat(place.get("t")));
  else if (first) await go.open({ id: first.id });
}
addEventListener("hashchange", ({ newURL }) => act(() => openAddress(new URL(newURL).hash)));
act(async () => {
  await go.loadArchive();
  await openAddress(location.hash);
});
