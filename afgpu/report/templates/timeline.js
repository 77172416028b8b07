const svg = document.getElementById("timeline");
const LEFT = 34, RIGHT = 8, HEIGHT = 220;
const topRate = 50 * Math.ceil(data.rate.reduce((a, b) => Math.max(a, b), 120) / 50);
let from = 0, to = data.duration, dragged = null;

const inner = () => svg.clientWidth - LEFT - RIGHT;
const xOf = (time) => LEFT + Math.min(Math.max((time - from) / (to - from), 0), 1) * inner();
const timeOf = (event) => from + (event.clientX - svg.getBoundingClientRect().left - LEFT) / inner() * (to - from);
const two = (n) => String(Math.floor(n)).padStart(2, "0");
const clock = (s) => `${Math.floor(s / 3600)}:${two(s / 60 % 60)}:${two(s % 60)}`;

// Steps are averaged until there is about one to a pixel.
function curve(values, yOf, colour) {
  const first = Math.floor(from / data.step), last = Math.ceil(to / data.step);
  const stride = Math.ceil((last - first) / inner());
  let path = "", pen = "M";
  for (let at = first; at < last; at += stride) {
    const known = values.slice(at, at + stride).filter((value) => value !== null);
    const mean = known.reduce((a, b) => a + b, 0) / known.length;
    if (known.length) path += `${pen}${xOf((at + stride / 2) * data.step).toFixed(1)} ${yOf(mean).toFixed(1)}`;
    pen = known.length ? "L" : "M";
  }
  return `<path d="${path}" fill="none" stroke="${colour}" stroke-width="1.3"/>`;
}

function bands(spans, colour) {
  return spans.filter(([a, b]) => b > from && a < to).map(([a, b, kind]) =>
    `<rect x="${xOf(a)}" y="4" width="${Math.max(xOf(b) - xOf(a), kind ? 2 : 0.7)}" height="${kind ? 12 : 196}" fill="${colour ?? `var(--${kind})`}"/>`).join("");
}

function level(y, text) {
  return `<path d="M${LEFT} ${y}h${inner()}" stroke="#0002"/><text x="${LEFT - 5}" y="${y + 4}" text-anchor="end">${text}</text>`;
}

function draw(extra = "") {
  const rateY = (bpm) => 140 - 132 * bpm / topRate, chanceY = (percent) => 198 - 0.4 * percent;
  let parts = bands(data.noise, "#c9ced6") + bands(data.af, "#f0b4ae") + bands(data.events);
  for (let bpm = 50; bpm <= topRate; bpm += 50) parts += level(rateY(bpm), bpm);
  parts += level(chanceY(0), "0") + level(chanceY(100), "1");
  const least = (to - from) * 75 / inner();
  const tick = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200].find((s) => s >= least)
    ?? 86400 * Math.ceil(least / 86400);
  for (let time = Math.ceil(from / tick) * tick; xOf(time) < LEFT + inner() - 16; time += tick) {
    parts += `<path d="M${xOf(time)} 200v4" stroke="#5d6876"/><text x="${xOf(time)}" y="216" text-anchor="middle">${clock(time)}</text>`;
  }
  svg.setAttribute("viewBox", `0 0 ${svg.clientWidth} ${HEIGHT}`);
  svg.innerHTML = parts + curve(data.rate, rateY, "#23659f") + curve(data.p, chanceY, "#c2362b") + extra;
}

function show(middle, span) {
  span = Math.min(Math.max(span, 10 * data.step), data.duration);
  from = Math.min(Math.max(middle - span / 2, 0), data.duration - span);
  to = from + span;
  draw();
}

const moves = { "earlier": [-0.5, 1], "later": [0.5, 1], "zoom-in": [0, 0.5], "zoom-out": [0, 2], "whole": [0, 1e9] };
for (const [id, [shift, scale]] of Object.entries(moves)) {
  document.getElementById(id).onclick = () => show((from + to) / 2 + shift * (to - from), scale * (to - from));
}
svg.onpointerdown = (event) => { dragged = timeOf(event); svg.setPointerCapture(event.pointerId); };
svg.onpointermove = (event) => {
  if (dragged !== null) draw(bands([[dragged, timeOf(event)].sort((a, b) => a - b)], "#23659f33"));
};
svg.onpointercancel = () => { dragged = null; draw(); };
svg.onpointerup = (event) => {
  const span = dragged === null ? 0 : Math.abs(timeOf(event) - dragged);
  if (span > (to - from) / 100) show((dragged + timeOf(event)) / 2, span); else draw();
  dragged = null;
};
addEventListener("resize", () => draw());
draw();
