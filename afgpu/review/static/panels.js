// The parts of the page that are text: the figures, the three lists, the bar and the reasons.

import { EVENT_COLOURS, byId, clock, element, labelText, length, overlap, percent, spanText } from "./common.js";
import { isOnStrip, state } from "./state.js";

export const KINDS = { episode: "AF", flutter: "Flutter", nearly: "Nearly AF", whole: "No AF", added: "Added" };
const signed = (number) => (number < 0 ? "" : "+") + number.toFixed(2);
const row = (className, ...cells) => element("tr", className, ...cells.map((cell) => element("td", "", cell)));
const span = (text, className = "") => element("span", className, text);
const byTime = () => byId("item-order").value === "time";

function listed(current, choose, ...cells) {
  const button = element("button", "", ...cells);
  button.ariaCurrent = current;
  button.onclick = choose;
  return element("li", "", button);
}

export const reveal = (list) => byId(list).querySelector('[aria-current="true"]')?.scrollIntoView({ block: "nearest" });

export function showRecordings(choose) {
  const { archive } = state;
  byId("archive").hidden = archive.total < 2;
  byId("folder").hidden = !archive.has_folder;
  byId("matches").textContent = archive.matches.toLocaleString("en");
  byId("more-recordings").hidden = archive.recordings.length >= archive.matches;
  byId("recordings").replaceChildren(...archive.recordings.map((one) => {
    const progress = one.left ? `${one.left} to review` : one.corrected ? "✓ reviewed" : "";
    const gravest = archive.event_names[one.events[0]];
    return listed(
      one.id === state.recording?.id, () => choose(one.id),
      Object.assign(span(one.record), { title: one.record }), span(labelText(one.label), one.label === "af" ? "af" : ""),
      element("span", "quiet", span(progress, one.left ? "" : "done"), progress && gravest ? " · " : "", gravest ?? ""),
      span(percent(one.burden), "quiet"),
    );
  }));
}

// The calls in the order in which they are listed. The server gives the most doubtful first.
export function items() {
  const own = state.recording?.items ?? [];
  return byTime() ? own.toSorted((a, b) => a.start_s - b.start_s) : own;
}

export function showItems(count, choose) {
  const own = items(), left = own.filter((item) => !item.verdict).length, { selection } = state;
  byId("left").textContent = own.length ? `${left} of ${own.length}` : "none";
  byId("more-items").hidden = own.length <= count;
  byId("items").replaceChildren(...own.slice(0, count).map((item, at) => listed(
    at === state.item && selection?.kind === "rhythm" && overlap(selection.span, [item.start_s, item.end_s]), () => choose(at),
    span(KINDS[item.kind], item.kind === "episode" ? "af" : ""), span(item.verdict ? `✓ ${labelText(item.verdict)}` : "", "done"),
    span(`${clock(item.start_s)} for ${length(item.end_s - item.start_s)}`, "quiet"),
    span(item.p_af === null ? "" : `p ${item.p_af.toFixed(2)}`, "quiet"),
  )));
}

// Unless they go by time, the gravest kinds come first, and of each the longest. A rejected one keeps its place.
export function showEvents(count, choose) {
  const { event_rows: events = [], corrections = [] } = state.recording ?? {}, names = state.archive.event_names;
  const verdicts = corrections.filter(([, , , kind]) => kind in names);
  const rejected = verdicts.filter(([, , label]) => label === "rejected").map(([start, end, , kind]) => [kind, start, end]);
  const rank = ([kind]) => Object.keys(names).indexOf(kind), size = ([, start, end]) => Math.round(1000 * (end - start));
  const sorted = [...events, ...rejected].sort((a, b) => (byTime() ? 0 : rank(a) - rank(b) || size(b) - size(a)) || a[1] - b[1]);
  byId("event-count").textContent = events.length.toLocaleString("en");
  byId("more-events").hidden = sorted.length <= count;
  byId("events").replaceChildren(...sorted.slice(0, count).map((event) => {
    const [kind, start, end, rate] = event, verdict = verdicts.find((one) => one[3] === kind && overlap(one, [start, end]))?.[2];
    return listed(
      state.selection?.name === names[kind] && state.selection.span[0] === start, () => choose(event),
      span(names[kind]), span(verdict ? `✓ ${verdict}` : "", "done"),
      span(`${clock(start)} for ${length(end - start)}`, "quiet"), span(rate ? `${rate} bpm` : "", "quiet"),
    );
  }));
}

export function showFigures() {
  const { recording } = state, { episodes, leads = [], notes = [`It was not scored: ${recording.failure}`] } = recording;
  byId("name").textContent = byId("name").title = recording.record;
  document.title = `${recording.record} · afgpu review`;
  byId("burden").textContent = percent(recording.burden);
  byId("model-burden").textContent = recording.corrected ? `(model: ${percent(recording.model_burden)})` : "";
  byId("episodes").textContent = episodes?.length ?? "–";
  byId("rate").textContent = recording.heart_rate_bpm ? `${recording.heart_rate_bpm} bpm` : "–";
  byId("duration").textContent = episodes ? clock(recording.duration_s) : "–";
  byId("notes").textContent = notes.join(" ");
  byId("notes").hidden = !notes.length;
  byId("ecg").hidden = !episodes;
  byId("lead").disabled = leads.length < 2;
  byId("lead").replaceChildren(...leads.map((name, at) => new Option(name, at, false, at === state.lead)));
  byId("event-keys").replaceChildren(...recording.events.flatMap((kind) => {
    const key = span(state.archive.event_names[kind], "key");
    key.style.setProperty("--key", EVENT_COLOURS[kind]);
    return [key, " "];
  }));
}

export const beatAtCursor = () => state.strip?.beats.find(([time]) => time === state.cursor);

export function showBar() {
  const { selection, adding, strip, recording } = state, label = Boolean(selection) && isOnStrip(selection.span);
  const chosen = selection ? `${selection.name}, ${spanText(selection.span)}${label ? "" : ", off screen"}` : "Nothing selected";
  byId("selection").textContent = adding === null ? chosen : "Go to the episode's end, and press N";
  byId("add").ariaPressed = adding !== null;
  byId("caliper").ariaPressed = state.measuring;
  byId("accept").firstChild.textContent = selection && selection.kind !== "rhythm" ? "Keep" : "AF";
  const has = { label, selection, strip, beat: beatAtCursor(), undo: recording?.can_undo };
  document.querySelectorAll("[data-needs]").forEach((button) => { button.disabled = !has[button.dataset.needs]; });
}

// The run's call comes first. The rules' own is for one beat, or for a short recording as a whole.
function callText(why) {
  const against = why.threshold ? `, against a threshold of ${why.threshold}` : "";
  const rules = `the rules give ${why.call} on ${why.leads}, with a probability of AF of ${why.p_af.toFixed(2)}${against}.`;
  if (why.beat_s === null) return `The run called the recording ${labelText(why.run)}. Here ${rules}`;
  const note = (why.run === "af") === (why.label === "af") ? "" : " An episode is decided from all the beats around, and has a least length.";
  return `The run called this ${labelText(why.run)}. For this beat ${rules}${note}`;
}

// The model's account of the beat under the cursor, or why there is none.
export function showReasons(why) {
  const kind = beatAtCursor()?.[1], { rules = [], carried_by: carried = [] } = why;
  byId("beat").textContent = why.beat_s === null ? "" : `around ${kind ? `the ${kind} beat at ` : ""}${clock(state.cursor)}`;
  byId("call").textContent = why.error ?? callText(why);
  byId("reasons").replaceChildren(...(why.reasons ?? []).map((text) => element("li", "", text)));
  byId("carried").textContent = carried.length ? `${carried.length > 1 ? "rules" : "rule"} ${carried.join(", ")} carried the call` : "";
  byId("rules").replaceChildren(...rules.map((rule) => row(
    carried.includes(rule.number) ? "" : "against", percent(rule.firing, 0),
    element("span", "", `${rule.plain} `, span(`rule ${rule.number}, ${signed(rule.push)}`, "quiet")),
  )));
  byId("sums").replaceChildren(...why.error !== undefined ? [] : [
    ...rules.map((rule) => row("", `rule ${rule.number}`, rule.exact)),
    ...why.pushes.map((one) => row("", signed(one.push), `${one.name} = ${one.value}: ${one.meaning}`)),
    row("", signed(why.rest.push), `${why.rest.count} other inputs`),
    row("", signed(why.constants), "the fired rules' constants"),
    row("", signed(why.total), `the ${why.measure}`),
  ]);
}

export function showStatus(text, isFault = false) {
  Object.assign(byId("status"), { textContent: text, title: text, className: isFault ? "fault" : "" });
}

export function showUnsaved(error) {
  showStatus(`Not saved. ${error.message}`, true);
  byId("cause").textContent = error.message;
  byId("unsaved").showModal();
}
