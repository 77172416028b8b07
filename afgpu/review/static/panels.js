// The parts of the page that are text: the figures, the two worklists, and the reasons.

import { byId, clock, element, labelText, length, percent } from "./common.js";
import { state } from "./state.js";

const KINDS = { episode: "AF", nearly: "Nearly AF", whole: "No AF", added: "Added" };
const EVENTS = { ventricular: "VT or VF?", pause: "Pause", blocked_p: "Blocked P", flutter: "Flutter", v_run: "V run", s_run: "S run" };
const MOST_EVENTS = 300;
const signed = (number) => (number < 0 ? "" : "+") + number.toFixed(2);
const row = (...cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)));

function listed(current, choose, ...cells) {
  const button = element("button", "", ...cells);
  button.ariaCurrent = current;
  button.onclick = choose;
  return element("li", "", button);
}

export function showRecordings(archive, choose) {
  byId("archive").hidden = archive.total < 2;
  byId("matches").textContent = `${archive.matches.toLocaleString("en")}, doubtful first`;
  byId("more-recordings").hidden = archive.recordings.length >= archive.matches;
  byId("recordings").replaceChildren(...archive.recordings.map((one) => {
    const name = element("span", "", one.record);
    name.title = one.record;
    const progress = one.left ? `${one.left} to review` : one.corrected ? "✓ reviewed" : "";
    return listed(
      one.id === state.recording?.id, () => choose(one.id),
      name, element("span", one.label === "af" ? "af" : "", labelText(one.label)),
      element("span", one.left ? "quiet" : "quiet done", progress), element("span", "quiet", percent(one.burden ?? null)),
    );
  }));
}

export function showItems(count, choose) {
  const items = state.recording?.items ?? [], left = items.filter((item) => !item.verdict).length;
  byId("left").textContent = items.length ? `${left} of ${items.length}, doubtful first` : "no AF, nor any near it";
  byId("more-items").hidden = items.length <= count;
  byId("items").replaceChildren(...items.slice(0, count).map((item, at) => listed(
    at === state.item, () => choose(at),
    element("span", item.kind === "episode" ? "af" : "", KINDS[item.kind]),
    element("span", item.verdict ? "done" : "", item.verdict ? `✓ ${labelText(item.verdict)}` : ""),
    element("span", "quiet", `${clock(item.start_s)} for ${length(item.end_s - item.start_s)}`),
    element("span", "quiet", item.p_af === null ? "" : `p ${item.p_af.toFixed(2)}`),
  )));
  byId("items").querySelector('[aria-current="true"]')?.scrollIntoView({ block: "nearest" });
}

// The gravest kinds come first, and of each kind the longest.
export function showEvents(choose) {
  const { events } = state.recording, rank = ([kind]) => Object.keys(EVENTS).indexOf(kind);
  const sorted = [...events].sort((a, b) => rank(a) - rank(b) || (b[2] - b[1]) - (a[2] - a[1]));
  byId("happened").hidden = !events.length;
  byId("event-count").textContent = events.length > MOST_EVENTS ? `${MOST_EVENTS} of ${events.length}` : events.length;
  byId("events").replaceChildren(...sorted.slice(0, MOST_EVENTS).map(([kind, start, end, rate]) => listed(
    false, () => choose([start, end]),
    element("span", "", EVENTS[kind]), element("span", "", ""),
    element("span", "quiet", `${clock(start)} for ${length(end - start)}`),
    element("span", "quiet", rate ? `${rate} bpm` : ""),
  )));
}

export function showFigures() {
  const { recording } = state;
  byId("name").textContent = recording.record;
  byId("burden").textContent = percent(recording.burden);
  byId("model-burden").textContent = recording.corrected ? `corrected from ${percent(recording.model_burden)}` : "";
  byId("episodes").textContent = recording.episodes.length;
  byId("rate").textContent = recording.heart_rate_bpm ? `${recording.heart_rate_bpm} bpm` : "–";
  byId("duration").textContent = clock(Math.round(recording.duration_s));
  byId("notes").textContent = recording.notes.join(" ");
  byId("notes").hidden = !recording.notes.length;
  byId("undo").disabled = !recording.can_undo;
  byId("lead").hidden = recording.leads.length < 2;
  byId("lead").replaceChildren(...recording.leads.map((name, at) => new Option(name, at, false, at === state.lead)));
}

export function showSelection() {
  const { selection, adding } = state;
  const chosen = selection ? `${clock(selection[0])} to ${clock(selection[1])}` : "Nothing selected";
  byId("selection").textContent = adding === null ? chosen : "Go to the episode's end, and press N";
  byId("add").ariaPressed = adding !== null;
  document.querySelectorAll("[data-selected]").forEach((button) => { button.disabled = !selection; });
}

// The model's account of the beat under the cursor, or why there is none.
export function showReasons(why) {
  const kind = state.strip?.beats.find(([time]) => time === state.cursor)?.[1];
  const call = why.error ? "" : `: ${labelText(why.label)}, p ${why.p_af.toFixed(2)} of AF`;
  byId("beat").textContent = `around ${kind ? `the ${kind} beat at ` : ""}${clock(state.cursor)}${call}`;
  byId("reasons").replaceChildren(...(why.reasons ?? [why.error]).map((text) => element("li", "", text)));
  byId("rules").replaceChildren(...(why.rules ?? []).map((rule) => row(percent(rule.firing, 0), rule.plain)));
  byId("sums").replaceChildren(...why.error ? [] : [
    ...why.rules.map((rule) => row(`rule ${rule.number}`, rule.exact)),
    ...why.pushes.map((one) => row(signed(one.push), `${one.name} = ${one.value}: ${one.meaning}`)),
    row(signed(why.rest.push), `${why.rest.count} other inputs`),
    row(signed(why.constants), "the fired rules' constants"),
    row(signed(why.total), `the ${why.measure}`),
  ]);
}

export function showError(error) {
  byId("error").textContent = error?.message ?? "";
  byId("error").hidden = !error;
}
