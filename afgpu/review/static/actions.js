// Moving about the recordings.

import { byId, clamp, clock, get, oneAtATime, overlap } from "./common.js";
import { columns, drawOverview } from "./overview.js";
import * as panels from "./panels.js";
import { callAt, eventSelection, flutters, nearestBeat, shownLeads, state, stretch } from "./state.js";
import { drawStrip, stripSeconds } from "./strip.js";
import { drawSheet, loadTwelveLeads } from "./twelve.js";

const LISTED_AT_FIRST = 200;
const listed = { items: LISTED_AT_FIRST, events: LISTED_AT_FIRST };

export function draw() {
  drawOverview();
  drawStrip();
  drawSheet();
  panels.showBar();
}

// Actions run in the order of the keys, each once the one before has its answer. When one fails, those that
// wait behind it are dropped, as they were meant for a page that never came. A dropped change is a failed save.
let queue = Promise.resolve(), failure = null;
export function act(action, isChange = false) {
  const before = failure;
  queue = queue.then(() => (before === failure ? action() : isChange && panels.showUnsaved(failure))).catch((error) => {
    failure = error;
    if (!byId("unsaved").open) panels.showStatus(error.message, true);
    draw();
  });
  return queue;
}

const loadReasons = oneAtATime(async () => {
  if (!state.strip) return;
  byId("below").ariaBusy = true;
  const { cursor, recording: { id } } = state;
  const why = await get("why", { id, time: cursor }).catch((error) => ({ error: error.message }));
  if (cursor === state.cursor && id === state.recording.id) panels.showReasons(why);
  byId("below").ariaBusy = false;
});

// It needs the model, and so comes after the strip. Without it the strip is still whole.
const loadAtrial = oneAtATime(async () => {
  const { strip } = state;
  if (!strip?.signals.length) return;
  const query = { id: state.recording.id, lead: state.lead, start: strip.start, end: strip.end };
  strip.atrial = (await get("atrial", query).catch(() => ({}))).signal;
  drawStrip();
});

export async function loadOverview() {
  const [start, end] = state.zoom;
  state.overview = await get("overview", { id: state.recording.id, start, end, columns: columns() });
  drawOverview();
}

// Shows the strip that has a time at this share of its width, with the cursor there.
export async function goTo(time, share = 0.5) {
  const { id, duration_s: duration } = state.recording, seconds = stripSeconds();
  const start = clamp(time - share * seconds, 0, duration - seconds), end = start + seconds;
  state.strip = { ...await get("strip", { id, leads: shownLeads(), start, end }), start, end };
  byId("time").value = clock(start);
  pointAt(clamp(time, 0, duration));
  await loadTwelveLeads();
  loadAtrial();
  if (time < state.zoom[0] || time > state.zoom[1]) await zoom(1);
}

export const reload = () => goTo(state.cursor, (state.cursor - state.strip.start) / stripSeconds());

// A leap leaves the selection behind, and takes the call that is there.
export async function leapTo(time, share = 0.5) {
  await goTo(time, share);
  select(callAt(clamp(time, 0, state.recording.duration_s - 1e-3)));
}

function keepInAddress(place = {}) {
  history.replaceState(null, "", `#${new URLSearchParams({ record: state.recording.record, ...place })}`);
}

export function pointAt(time) {
  state.cursor = nearestBeat(time);
  keepInAddress({ t: state.cursor });
  draw();
  loadReasons();
}

export function select(selection) {
  const holds = (item) => selection?.kind === "rhythm" && overlap(selection.span, [item.start_s, item.end_s]);
  const own = panels.items(), at = own.findIndex(holds);
  state.selection = selection;
  if (at >= 0 && !(own[state.item] && holds(own[state.item]))) state.item = at;
  showLists();
  panels.reveal("items");
  draw();
}

export function zoom(factor, around = state.cursor) {
  const { duration_s: duration } = state.recording;
  const span = clamp((state.zoom[1] - state.zoom[0]) * factor, Math.min(60, duration), duration);
  const start = clamp(around - span / 2, 0, duration - span);
  state.zoom = [start, start + span];
  return loadOverview();
}

export function showLists() {
  listed.items = Math.max(listed.items, (state.item ?? 0) + 1);
  panels.showRecordings((id) => act(() => open({ id })));
  panels.showItems(listed.items, (at) => act(() => chooseItem(at)));
  panels.showEvents(listed.events, (event) => act(() => show(eventSelection(event), 0.2)));
}

export async function loadArchive(more = false) {
  const kept = more ? state.archive.recordings : [];
  const archive = await get("archive", { offset: kept.length, query: byId("search").value, order: byId("recording-order").value });
  state.archive = { ...archive, recordings: [...kept, ...archive.recordings.filter((one) => !kept.some(({ id }) => id === one.id))] };
  showLists();
}

export function listMore(name) {
  listed[name] *= 4;
  showLists();
}

// The selection changes only once its strip is there.
export async function show(selection, share) {
  await goTo(selection.span[0], share);
  select(selection);
}

// A call that was accepted is selected with the edges that it has now.
async function chooseItem(at) {
  const item = panels.items()[at], span = [item.start_s, item.end_s];
  const rhythm = item.verdict ?? { episode: "af", flutter: "flutter" }[item.kind];
  const now = { af: state.recording.episodes, flutter: flutters() }[rhythm]?.find((own) => overlap(own, span));
  state.item = at;
  await show(now ? stretch(item.verdict ? now : span, panels.KINDS[rhythm] ?? "AF", rhythm) : stretch(span, item.verdict ? "Stretch" : panels.KINDS[item.kind]), 0.3);
}

// Opens a recording, by its number or its name: at a time, or else at its first call that is not reviewed.
export async function open(which, time = NaN) {
  const recording = await get("recording", which);
  Object.assign(state, { recording, lead: recording.lead, zoom: [0, recording.duration_s] });
  Object.assign(state, { overview: null, strip: null, selection: null, item: null, adding: null });
  listed.items = listed.events = LISTED_AT_FIRST;
  keepInAddress();
  panels.showFigures();
  panels.showReasons({ error: "", beat_s: null });
  showLists();
  panels.reveal("recordings");
  draw();
  if (recording.failure !== undefined) return;
  const first = Math.max(panels.items().findIndex((item) => !item.verdict), 0);
  const going = Number.isFinite(time) ? leapTo(time) : recording.items.length ? chooseItem(first) : goTo(0);
  await Promise.all([loadOverview(), going]);
}

export function stepBeat(by) {
  const times = state.strip.beats.map(([time]) => time);
  const next = by > 0 ? times.find((time) => time > state.cursor) : times.findLast((time) => time < state.cursor);
  if (next === undefined) return undefined;
  return next < state.strip.start || next > state.strip.end ? goTo(next) : pointAt(next);
}

export async function stepRecording(by) {
  const at = state.archive.recordings.findIndex(({ id }) => id === state.recording?.id) + by;
  if (at >= state.archive.recordings.length) await loadArchive(true);
  const { id } = state.archive.recordings[at] ?? {};
  if (id === undefined) throw new Error(`This is the ${by > 0 ? "last" : "first"} in the list.`);
  await open({ id });
}

export function stepItem(by) {
  const at = (state.item ?? -1) + by;
  return panels.items()[at] ? chooseItem(at) : stepRecording(by);
}

export function chooseLead(lead) {
  state.lead = lead;
  panels.showFigures();
  return reload();
}
