// What the page is showing. Times are in seconds from the recording's start.

import { labelText, overlap } from "./common.js";

export const state = {
  archive: { recordings: [], event_names: {} }, // as the server lists it
  recording: null, // as the server describes it
  overview: null, // the dots
  strip: null, // the signals and beats that are drawn, and the span that they cover
  zoom: [0, 1], // the span of the overview
  lead: 0,
  gain: 10, // mm/mV
  cursor: 0, // the time of the beat that is explained
  selection: null, // its span and name; its kind, "rhythm" or an event's; and its rhythm, if that is AF or flutter
  item: null, // the place in the worklist, which J and K step from
  adding: null, // where a new episode starts, until its end is given
  dragged: null, // the span under a drag
  measuring: false, // whether a drag is the caliper
};

// The leads on the strip: the chosen one, and the best of the others.
export function shownLeads() {
  return state.recording.leads.length > 1 ? [state.lead, state.lead ? 0 : 1] : [0];
}

const inView = (time) => time >= state.strip.start && time <= state.strip.end;
const nearest = (times, time) => times.reduce((best, own) => Math.abs(own - time) < Math.abs(best - time) ? own : best, times[0]) ?? time;
const beatsInView = () => state.strip.beats.map(([time]) => time).filter(inView);

export const nearestBeat = (time) => nearest(beatsInView(), time);

// An edge goes to a beat. Outside the recording's first or last beat, it goes to the recording's end.
export function nearestEdge(time) {
  const { beats } = state.strip, { duration_s: duration } = state.recording;
  if (!beats.length) return time;
  if (state.strip.start === 0 && time <= beats[0][0]) return 0;
  return inView(duration - 1e-3) && time >= beats.at(-1)[0] ? duration : nearestBeat(time);
}

export const isOnStrip = (span) => Boolean(state.strip) && overlap(span, [state.strip.start, state.strip.end]);
export const labelled = (kind) => state.recording.corrections.filter((one) => one[3] === kind);
export const flutters = () => state.recording.event_rows.filter(([kind]) => kind === "flutter").map((one) => one.slice(1, 3));

export const stretch = (span, name = "Stretch", rhythm = null) => ({ span: span.slice(0, 2), name, kind: "rhythm", rhythm });

export function eventSelection([kind, start, end]) {
  const name = state.archive.event_names[kind];
  return kind === "flutter" ? stretch([start, end], name, kind) : { span: [start, end], name, kind, rhythm: null };
}

// The flutter, the episode, the labelled stretch or the call that holds a time.
export function callAt(time) {
  const { episodes, items } = state.recording, holds = ([start, end]) => start <= time && time < end;
  const choices = [
    [flutters(), (span) => stretch(span, "Flutter", "flutter")],
    [episodes, (span) => stretch(span, "AF", "af")],
    [labelled("rhythm"), (one) => stretch(one, `Labelled ${labelText(one[2])}`)],
    [items.map((item) => [item.start_s, item.end_s]), (span) => stretch(span)],
  ];
  const [spans, selectionOf] = choices.find(([own]) => own.some(holds)) ?? [];
  return spans ? selectionOf(spans.find(holds)) : null;
}
