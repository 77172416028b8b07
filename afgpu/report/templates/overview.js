const headings = [...document.querySelectorAll("#table th")];
const filter = document.getElementById("filter"), more = document.getElementById("more");
const DIGITS = { 3: 3, 4: 3, 6: 0, 7: 0, 8: 0 };
let shown = 1000, rows = [];

// Many rows come as columns, in gzip and base64.
async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const columns = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
  return columns[0].map((_, at) => columns.map((column) => column[at]));
}

// A label or a status finds just the rows that have it, and other text is looked for anywhere.
function filtered(text) {
  if (!text) return rows;
  const exact = rows.filter(([, status, label]) => status === text || label === text);
  return exact.length ? exact : rows.filter((row) => row.join(" ").toLowerCase().includes(text));
}

// Served by afgpu review, a record links to its place there. In a file, it shows the command for that.
function wayTo(record, line) {
  const link = Object.assign(document.createElement("a"), { textContent: record });
  link.href = review ? "#rows" : `./#${new URLSearchParams({ record })}`;
  if (!review) return link;
  link.onclick = (event) => {
    event.preventDefault();
    document.getElementById("command")?.remove();
    const below = Object.assign(document.createElement("tr"), { id: "command" }), code = document.createElement("code");
    code.textContent = `${review} --record='${record.replaceAll("'", "'\\''")}'`;
    Object.assign(below.insertCell(), { colSpan: headings.length }).append("To open it, run this in the page's folder: ", code);
    line.after(below);
    getSelection().selectAllChildren(code);
  };
  return link;
}

function draw() {
  const wanted = filtered(filter.value.toLowerCase());
  const body = document.createElement("tbody");
  for (const row of wanted.slice(0, shown)) {
    const line = body.insertRow();
    row.forEach((value, column) => {
      const cell = line.insertCell();
      cell.textContent = typeof value === "number" ? value.toFixed(DIGITS[column]) : value;
      cell.className = column === 2 && value === "af" ? "af" : column === 9 && value ? "wide" : headings[column].className;
    });
    line.cells[0].replaceChildren(wayTo(row[0], line));
  }
  document.querySelector("#table tbody").replaceWith(body);
  more.hidden = wanted.length <= shown;
}

headings.forEach((heading, column) => {
  heading.onclick = () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    rows.sort(({ [column]: a }, { [column]: b }) => (a === null) - (b === null) || sign * ((a > b) - (a < b)));
    draw();
  };
});
filter.oninput = draw;
more.onclick = () => { shown *= 4; draw(); };
document.querySelectorAll("[data-filter]").forEach((link) => {
  link.onclick = () => { filter.value = link.dataset.filter; draw(); };
});
const show = (every) => { rows = every; draw(); };
if (typeof packed === "string") unpacked(packed).then(show); else show(packed);
