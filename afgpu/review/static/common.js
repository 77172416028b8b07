// What every part of the page uses: the server, elements, canvases and how things are written.

export const COLOURS = {
  N: "#1d2530", Q: "#8b95a1", S: "#0a8ad6", V: "#9b2fc9", quiet: "#5d6876", selected: "#23659f",
  af: "#f0b4ae", not_af: "#bfe3c7", normal: "#bfe3c7", flutter: "#f7d58b", noisy: "#c9ced6", other: "#c5d5f2",
};
// As in the report.
export const EVENT_COLOURS = {
  ventricular: "#7a2ea0", pause: "#0f766e", blocked_p: "#4d7c0f", flutter: "#b7791f", af_run: "#d9706a", v_run: "#be3d9c", s_run: "#0a7ac0",
};
const LABELS = { af: "AF", not_af: "not AF", noisy: "noise", other: "other rhythm", none: "no beat" };

async function answerOf(pending) {
  const response = await pending.catch((error) => {
    throw new Error(error.name === "TimeoutError" ? "The server does not answer." : "The server has stopped. Run afgpu review again.");
  });
  if (response.status === 403) throw new Error("The server was restarted. Open the address that it printed.");
  const body = await response.json().catch(() => ({ error: "The server could not answer that." }));
  if (body.error) throw new Error(body.error);
  return body;
}

export const get = (name, query) => answerOf(fetch(`api/${name}?${new URLSearchParams(query)}`));
export const post = (name, body, signal) => answerOf(fetch(`api/${name}`, { method: "POST", body: JSON.stringify(body), signal }));

// Runs one call at a time. Of those that come meanwhile, only the last is run.
export function oneAtATime(work) {
  let running = null, again = false;
  return () => {
    again = true;
    running ??= (async () => {
      try {
        while (again) { again = false; await work(); }
      } finally { running = null; }
    })();
    return running;
  };
}

export const byId = (id) => document.getElementById(id);

// Children are appended as text or elements, and never parsed as HTML.
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function penFor(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  return pen;
}

export function write(pen, text, x, y, colour = COLOURS.quiet, align = "left") {
  Object.assign(pen, { fillStyle: colour, textAlign: align });
  pen.fillText(text, x, y);
}

export function fill(pen, colour, ...box) {
  pen.fillStyle = colour;
  pen.fillRect(...box);
}

const two = (number) => String(Math.floor(number)).padStart(2, "0");
// Whole seconds are cut off, as in the report.
export function clock(exact) {
  const seconds = Math.floor(exact + 1e-3);
  return `${Math.floor(seconds / 3600)}:${two(seconds / 60 % 60)}:${two(seconds % 60)}`;
}
export const length = (seconds) => seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds);
export const spanText = ([start, end]) => `${clock(start)} to ${clock(end)}`;
export const scaleText = (gain) => `a large square is 200 ms by ${5 / gain} mV`;
export const overlap = (one, other) => one[0] < other[1] && other[0] < one[1];
export const percent = (share, digits = 1) => share === null ? "–" : `${(100 * share).toFixed(digits)}%`;
export const labelText = (label) => LABELS[label] ?? label;
export const clamp = (value, low, high) => Math.max(Math.min(value, high), low);
