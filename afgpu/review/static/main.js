// Which key, button or gesture does what.

import { ACTIONS, act, chooseLead, draw, goTo, loadArchive, moreItems, moveEdge, open, pointAt, select, zoom } from "./actions.js";
import { byId } from "./common.js";
import * as overview from "./overview.js";
import { nearestBeat, spanAt, state } from "./state.js";
import * as strip from "./strip.js";
import { loadTwelveLeads } from "./twelve.js";

const KEYS = {
  "a": "accept", "r": "reject", "f": "flutter", "x": "noise", "o": "other", "n": "add", "u": "undo",
  "Delete": "unlabel", "Escape": "cancel", "[": "startHere", "]": "endHere", "s": "toOnset", "e": "toOffset",
  "ArrowLeft": "back", "ArrowRight": "forward", ",": "lastBeat", ".": "nextBeat", "l": "nextLead",
  "j": "nextItem", "k": "lastItem", "J": "nextRecording", "K": "lastRecording", "+": "zoomIn", "-": "zoomOut",
};
const LEAST_DRAG = 6; // pixels

const whenOpen = (action) => act(() => state.strip && action());

addEventListener("keydown", (event) => {
  const commanded = (event.ctrlKey || event.metaKey) && !event.getModifierState("AltGraph");
  const name = commanded ? event.key === "z" && "undo" : KEYS[event.key] ?? KEYS[event.key.toLowerCase()];
  if (!name || event.target.matches("input, select") || (event.altKey && event.key.length > 1)) return;
  event.preventDefault();
  whenOpen(ACTIONS[name]);
});
document.querySelectorAll("[data-do]").forEach((button) => { button.onclick = () => whenOpen(ACTIONS[button.dataset.do]); });

byId("overview").onclick = (event) => {
  const time = overview.timeAt(event);
  whenOpen(() => { select(spanAt(time) ?? state.selection); return goTo(time); });
};

// A press on a handle drags that edge. Elsewhere a drag selects, and a click chooses a beat.
const paper = byId("strip");
let pressed = null;
paper.onpointerdown = (event) => {
  if (!state.strip) return;
  pressed = { x: event.offsetX, time: strip.timeAt(event), handle: strip.handleAt(event), moved: false };
  paper.setPointerCapture(event.pointerId);
};
paper.onpointermove = (event) => {
  if (!state.strip) return;
  paper.style.cursor = pressed?.handle ?? strip.handleAt(event) ? "ew-resize" : "";
  if (!pressed || !(pressed.moved ||= Math.abs(event.offsetX - pressed.x) > LEAST_DRAG)) return;
  const { handle, time } = pressed, now = nearestBeat(strip.timeAt(event));
  state.dragged = handle ? handle.span.with(handle.edge, now) : [nearestBeat(time), now].sort((a, b) => a - b);
  draw();
};
paper.onpointerup = paper.onpointercancel = (event) => {
  const { handle, time } = pressed ?? {}, { dragged } = state;
  pressed = state.dragged = null;
  if (time === undefined || event.type === "pointercancel") return draw();
  return whenOpen(() => {
    if (dragged && handle) return moveEdge(handle.span, handle.edge, dragged[handle.edge]);
    if (dragged) return select(dragged[0] < dragged[1] ? dragged : state.selection);
    pointAt(time);
    return select(spanAt(state.cursor) ?? state.selection);
  });
};

byId("time").onchange = ({ target }) => {
  const time = target.value.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  target.blur();
  if (Number.isFinite(time)) whenOpen(() => goTo(time, 0));
};
byId("lead").onchange = ({ target }) => { target.blur(); whenOpen(() => chooseLead(Number(target.value))); };
byId("gain").onchange = ({ target }) => { target.blur(); state.gain = Number(target.value); draw(); };
byId("twelve-leads").ontoggle = () => whenOpen(loadTwelveLeads);
byId("search").oninput = () => act(() => loadArchive());
byId("more-recordings").onclick = () => act(() => loadArchive(true));
byId("more-items").onclick = moreItems;

let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => whenOpen(() => Promise.all([zoom(1), goTo(state.cursor)])), 100);
});

act(async () => {
  const { recordings } = await loadArchive();
  if (recordings.length) await open(recordings[0].id);
});
