// What the page is showing. Times are in seconds from the recording's start.

export const state = {
  recording: null, // as the server describes it
  overview: null, // the dots, and the span that they cover
  strip: null, // the signals and beats, and the span that they cover
  zoom: [0, 1], // the span of the overview
  start: 0, // of the strip
  lead: 0,
  gain: 10, // mm/mV
  cursor: 0, // the time of the beat that is explained
  selection: null, // [start, end]
  item: null, // the worklist's call that is selected, if one is
  adding: null, // where a new episode starts, until its end is given
  dragged: null, // the span under a drag
};

// The leads on the strip: the chosen one, and the best of the others.
export function shownLeads() {
  return state.recording.leads.length > 1 ? [state.lead, state.lead ? 0 : 1] : [0];
}

export function nearestBeat(time) {
  const times = state.strip?.beats.map(([own]) => own) ?? [];
  const inView = times.filter((own) => own >= state.strip.start && own <= state.strip.end);
  return inView.reduce((best, own) => Math.abs(own - time) < Math.abs(best - time) ? own : best, inView[0]) ?? time;
}

// The episode or the labelled stretch that holds a time.
export function spanAt(time) {
  const { episodes, corrections, items } = state.recording;
  const calls = items.map((item) => [item.start_s, item.end_s]);
  return [...episodes, ...corrections, ...calls].find(([start, end]) => start <= time && time < end)?.slice(0, 2) ?? null;
}
