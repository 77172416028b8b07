// Moving about a recording, and correcting it.

import { byId, clamp, clock, get, oneAtATime, post } from "./common.js";
import { columns, drawOverview } from "./overview.js";
import * as panels from "./panels.js";
import { nearestBeat, shownLeads, spanAt, state } from "./state.js";
import { drawStrip, stripSeconds } from "./strip.js";
import { loadTwelveLeads } from "./twelve.js";

const ITEMS_AT_FIRST = 200;
let archive = { recordings: [] }, itemsShown = ITEMS_AT_FIRST;

export function draw() {
  drawOverview();
  drawStrip();
  panels.showSelection();
}

// Actions run in the order of the keys, each once the one before has its answer.
let queue = Promise.resolve();
export function act(action) {
  queue = queue.then(() => { panels.showError(null); return action(); }).catch(panels.showError);
}

const loadReasons = oneAtATime(async () => {
  if (!state.recording) return;
  byId("below").ariaBusy = true;
  const { cursor } = state, query = { id: state.recording.id, lead: state.lead, time: cursor };
  const why = await get("why", query).catch((error) => ({ error: error.message }));
  if (cursor === state.cursor) panels.showReasons(why);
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

async function loadOverview() {
  const [start, end] = state.zoom;
  state.overview = await get("overview", { id: state.recording.id, start, end, columns: columns() });
  drawOverview();
}

// Shows the strip that has a time at this share of its width, with the cursor there.
export async function goTo(time, share = 0.5) {
  const { id, duration_s: duration } = state.recording, seconds = stripSeconds();
  const start = state.start = clamp(time - share * seconds, 0, duration - seconds), end = start + seconds;
  state.strip = { ...await get("strip", { id, leads: shownLeads(), start, end }), start, end };
  byId("time").value = clock(start);
  pointAt(clamp(time, 0, duration));
  await loadTwelveLeads();
  loadAtrial();
  if (time < state.zoom[0] || time > state.zoom[1]) await zoom(1);
}

export function pointAt(time) {
  state.cursor = nearestBeat(time);
  draw();
  loadReasons();
}

export function select(span) {
  const { items } = state.recording;
  const at = span ? items.findIndex((item) => item.start_s < span[1] && span[0] < item.end_s) : -1;
  Object.assign(state, { selection: span, item: at < 0 ? null : at });
  showLists();
  draw();
}

export function zoom(factor, around = state.cursor) {
  const { duration_s: duration } = state.recording;
  const span = clamp((state.zoom[1] - state.zoom[0]) * factor, Math.min(60, duration), duration);
  const start = clamp(around - span / 2, 0, duration - span);
  state.zoom = [start, start + span];
  return loadOverview();
}

function showLists() {
  itemsShown = Math.max(itemsShown, (state.item ?? 0) + 1);
  panels.showRecordings(archive, (id) => act(() => open(id)));
  panels.showItems(itemsShown, (at) => act(() => chooseItem(at)));
}

export async function loadArchive(more = false) {
  const kept = more ? archive.recordings : [];
  archive = await get("archive", { offset: kept.length, query: byId("search").value });
  archive.recordings = [...kept, ...archive.recordings.filter((one) => !kept.some(({ id }) => id === one.id))];
  showLists();
  return archive;
}

export function moreItems() {
  itemsShown *= 4;
  showLists();
}

function chooseItem(at) {
  const item = state.recording.items[at];
  const own = [...state.recording.episodes].find(([start, end]) => start < item.end_s && item.start_s < end);
  Object.assign(state, { item: at, selection: item.verdict === "af" && own ? own : [item.start_s, item.end_s] });
  showLists();
  return goTo(state.selection[0], 0.3);
}

export async function open(id) {
  const recording = await get("recording", { id });
  Object.assign(state, { recording, lead: recording.lead, zoom: [0, recording.duration_s] });
  Object.assign(state, { overview: null, strip: null, selection: null, item: null, adding: null });
  itemsShown = ITEMS_AT_FIRST;
  panels.showFigures();
  panels.showEvents((span) => act(() => { select(span); return goTo(span[0], 0.2); }));
  showLists();
  const first = Math.max(recording.items.findIndex((item) => !item.verdict), 0);
  await Promise.all([loadOverview(), recording.items.length ? chooseItem(first) : goTo(0)]);
}

// The page shows a change only once the server has saved it.
async function saved(recording) {
  if (recording.id !== state.recording.id) await open(recording.id);
  state.recording = recording;
  Object.assign(archive.recordings.find(({ id }) => id === recording.id) ?? {}, recording);
  if (state.item >= recording.items.length) state.item = null;
  byId("saved").textContent = `Saved to ${archive.file}. `;
  panels.showFigures();
  showLists();
  await Promise.all([loadOverview(), goTo(state.cursor, (state.cursor - state.start) / stripSeconds())]);
}

const correct = async (...changes) => saved(await post("correct", { id: state.recording.id, changes }));
const label = (name) => () => state.selection && correct([...state.selection, name]);

// What an episode gains is AF, and what it loses is not. Any other selection is only resized.
export function moveEdge(span, edge, time) {
  const moved = span.with(edge, time);
  if (moved[0] >= moved[1] || time === span[edge]) return draw();
  select(moved);
  if (!state.recording.episodes.some(([start, end]) => start === span[0] && end === span[1])) return undefined;
  const lost = edge ? [time, span[1]] : [span[0], time];
  return correct(...lost[0] < lost[1] ? [[...lost, "not_af"]] : [], [...moved, "af"]);
}

function add() {
  const from = state.adding;
  state.adding = from === null ? state.cursor : null;
  if (from === null || from === state.cursor) return draw();
  select([Math.min(from, state.cursor), Math.max(from, state.cursor)]);
  return label("af")();
}

function stepBeat(by) {
  const times = state.strip.beats.map(([time]) => time);
  const next = by > 0 ? times.find((time) => time > state.cursor) : times.findLast((time) => time < state.cursor);
  if (next === undefined) return undefined;
  return next < state.strip.start || next > state.strip.end ? goTo(next) : pointAt(next);
}

async function stepRecording(by) {
  const at = archive.recordings.findIndex(({ id }) => id === state.recording?.id) + by;
  if (at >= archive.recordings.length) await loadArchive(true);
  if (archive.recordings[at]) await open(archive.recordings[at].id);
}

function stepItem(by) {
  const at = (state.item ?? -1) + by;
  return state.recording.items[at] ? chooseItem(at) : stepRecording(by);
}

export function chooseLead(lead) {
  state.lead = lead;
  panels.showFigures();
  return goTo(state.cursor, (state.cursor - state.start) / stripSeconds());
}

const edgeToCursor = (edge) => () => {
  const span = state.selection ?? spanAt(state.cursor);
  return span && moveEdge(span, edge, state.cursor);
};

export const ACTIONS = {
  accept: label("af"), reject: label("not_af"), flutter: label("flutter"), noise: label("noisy"),
  other: label("other"), unlabel: label(null), add,
  undo: async () => {
    if (!state.recording.can_undo) return;
    await saved(await post("undo", {}));
    select(spanAt(state.cursor) ?? state.selection);
  },
  cancel: () => { state.adding = null; select(null); },
  startHere: edgeToCursor(0), endHere: edgeToCursor(1),
  toOnset: () => state.selection && goTo(state.selection[0]),
  toOffset: () => state.selection && goTo(state.selection[1]),
  back: () => goTo(state.start - 0.3 * stripSeconds()), forward: () => goTo(state.start + 1.3 * stripSeconds()),
  lastBeat: () => stepBeat(-1), nextBeat: () => stepBeat(1),
  lastItem: () => stepItem(-1), nextItem: () => stepItem(1),
  lastRecording: () => stepRecording(-1), nextRecording: () => stepRecording(1),
  zoomIn: () => zoom(0.25), zoomOut: () => zoom(4),
  nextLead: () => chooseLead((state.lead + 1) % Math.max(state.recording.leads.length, 1)),
};
