// What every part of the page uses: the server, elements, canvases and how things are written.

export const COLOURS = {
  N: "#1d2530", Q: "#8b95a1", S: "#0a8ad6", V: "#9b2fc9", quiet: "#5d6876", selected: "#23659f",
  af: "#f0b4ae", not_af: "#bfe3c7", normal: "#bfe3c7", flutter: "#f7d58b", noisy: "#c9ced6", other: "#c5d5f2",
};
const LABELS = { af: "AF", not_af: "not AF", noisy: "noise", other: "other rhythm" };

async function answerOf(pending) {
  const response = await pending.catch(() => {
    throw new Error("The server has stopped, and nothing more can be saved. Run afgpu review again.");
  });
  if (response.status === 403) throw new Error("The server was restarted. Open the address that it printed.");
  const body = await response.json().catch(() => ({ error: "The server could not answer that." }));
  if (body.error) throw new Error(body.error);
  return body;
}

export const get = (name, query) => answerOf(fetch(`api/${name}?${new URLSearchParams(query)}`));
export const post = (name, body) => answerOf(fetch(`api/${name}`, { method: "POST", body: JSON.stringify(body) }));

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
export const clock = (seconds) => `${Math.floor(seconds / 3600)}:${two(seconds / 60 % 60)}:${two(seconds % 60)}`;
export const length = (seconds) => seconds < 60 ? `${Math.round(seconds)} s` : clock(Math.round(seconds));
export const percent = (share, digits = 1) => share === null ? "–" : `${(100 * share).toFixed(digits)}%`;
export const labelText = (label) => LABELS[label] ?? label;
export const clamp = (value, low, high) => Math.max(Math.min(value, high), low);
