// Corrections. A label goes only to what is on screen, and is shown only once the server has saved it.

import { draw, goTo, loadOverview, reload, select, showLists } from "./actions.js";
import { byId, clock, labelText, post, spanText } from "./common.js";
import * as panels from "./panels.js";
import { callAt, eventSelection, isOnStrip, state, stretch } from "./state.js";

const SAVING_MS = 20_000, LEAST_SEEN = 80; // pixels of a strip

function described({ span, label, kind = "rhythm" }) {
  if (kind === "beat") return `${labelText(label)} for the beat at ${clock(span[0])}`;
  const what = label ? labelText(label) : "no label";
  return `${kind === "rhythm" ? what : `${state.archive.event_names[kind]} ${what}`}, ${spanText(span)}`;
}

async function save(name, body, tell) {
  panels.showStatus("Saving…");
  const recording = await post(name, { id: state.recording.id, ...body }, AbortSignal.timeout(SAVING_MS)).catch((error) => {
    panels.showUnsaved(error);
    throw error;
  });
  state.recording = recording;
  Object.assign(state.archive.recordings.find(({ id }) => id === recording.id) ?? {}, recording);
  if (state.item >= recording.items.length) state.item = null;
  panels.showStatus(tell(recording));
  panels.showFigures();
  showLists();
  await Promise.all([loadOverview(), reload()]);
  return recording;
}

const correct = (...changes) => save("correct", { changes }, () => `Saved for ${state.recording.record}: ${described(changes.at(-1))}`);

// The strip, or the sheet of the same time, must be scrolled into view.
function checkSeen() {
  const view = byId("view").getBoundingClientRect();
  const isSeen = (id) => {
    const { top, bottom } = byId(id).getBoundingClientRect();
    return byId(id).checkVisibility() && Math.min(bottom, view.bottom) - Math.max(top, view.top) >= LEAST_SEEN;
  };
  if (isSeen("strip") || isSeen("twelve")) return;
  byId("strip").scrollIntoView({ block: "nearest" });
  throw new Error("Nothing was labelled: the ECG was out of view.");
}

// Of an event, accepting, rejecting and unlabelling are about that event, and leave the rhythm alone.
export async function label(name) {
  const { selection } = state, verdicts = { af: "confirmed", not_af: "rejected", null: null };
  if (!selection) throw new Error("Nothing was labelled: nothing is selected.");
  if (!isOnStrip(selection.span)) throw new Error("Nothing was labelled: the selection is off screen.");
  checkSeen();
  const { span, kind } = selection;
  if (kind !== "rhythm" && name in verdicts) return correct({ span, kind, label: verdicts[name] });
  await correct({ span, label: name });
  const now = callAt((span[0] + span[1]) / 2);
  return select(stretch(span, now?.name, now?.rhythm));
}

export function retype(type) {
  if (!panels.beatAtCursor()) throw new Error("Nothing was labelled: no beat is under the cursor.");
  checkSeen();
  return correct({ span: [state.cursor, state.cursor], kind: "beat", label: type });
}

// What AF or flutter gains has that label, and what it loses is not AF. Any other selection is only resized.
export async function moveEdge(selection, edge, time) {
  const { span, rhythm } = selection, moved = span.with(edge, time);
  if (selection.kind !== "rhythm") throw new Error("An event's edges cannot be moved.");
  if (moved[0] >= moved[1]) throw new Error(`The cursor is ${edge ? "before the onset" : "after the offset"}.`);
  if (rhythm && time !== span[edge]) {
    checkSeen();
    const lost = edge ? [time, span[1]] : [span[0], time];
    await correct(...lost[0] < lost[1] ? [{ span: lost, label: "not_af" }] : [], { span: moved, label: rhythm });
  }
  select({ ...selection, span: moved });
}

export function edgeToCursor(edge) {
  const selection = state.selection ?? callAt(state.cursor);
  if (!selection) throw new Error("Nothing is selected.");
  return moveEdge(selection, edge, state.cursor);
}

export function add() {
  const from = state.adding;
  state.adding = from === null ? state.cursor : null;
  if (from === null || from === state.cursor) return select(null);
  select(stretch([from, state.cursor].sort((a, b) => a - b)));
  return label("af");
}

// It undoes this recording's last change, says which, and goes there.
export async function undo() {
  if (!state.recording.can_undo) throw new Error("There is nothing to undo in this recording.");
  const { undone: { span, kind = "rhythm" } } = await save("undo", {}, ({ undone }) => `Undid ${described(undone)}`);
  if (!isOnStrip([span[0] - 1e-3, span[1] + 1e-3])) await goTo(span[0], 0.3);
  if (kind === "beat") return draw();
  return select(kind === "rhythm" ? callAt((span[0] + span[1]) / 2) ?? stretch(span) : eventSelection([kind, ...span]));
}

export async function writeTables() {
  panels.showStatus("Writing the tables…");
  panels.showStatus(`Wrote the corrected tables to ${(await post("tables", {})).folder}`);
}
