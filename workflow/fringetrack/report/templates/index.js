// Only the rows on show stay in the document, which keeps a large archive quick.
const table = document.getElementById("passes");
const filters = document.getElementById("filters");
const more = document.getElementById("more");
const FILTERED = { night: 0, session: 1, satellite: 3, verdict: 4 };
const NUMERIC = [5, 6];
const rows = Array.from(table.tBodies[0].rows, (row) => ({
  row,
  cells: Array.from(row.cells, (cell) => cell.dataset.key ?? cell.textContent.trim().toLowerCase()),
}));
let limit = PAGE_ROWS;

function show() {
  const wanted = Object.entries(FILTERED).map(([name, k]) => [k, filters.elements[name].value.trim().toLowerCase()]);
  const found = rows.filter(({ cells }) => wanted.every(([k, text]) => cells[k].includes(text)));
  const shown = found.slice(0, limit).map(({ row }) => row);
  shown.forEach((row) => (row.hidden = false));
  table.tBodies[0].replaceChildren(...shown);
  document.getElementById("count").textContent = `${shown.length} of ${found.length} rows`;
  more.hidden = shown.length === found.length;
}

function sortBy(header) {
  const k = header.cellIndex;
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const key = ({ cells }) => (NUMERIC.includes(k) ? parseFloat(cells[k]) || 0 : cells[k]);
  rows.sort((a, b) => sign * ((key(a) > key(b)) - (key(a) < key(b))));
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  show();
}

for (const header of table.tHead.rows[0].cells) header.addEventListener("click", () => sortBy(header));
filters.addEventListener("submit", (event) => event.preventDefault());
filters.addEventListener("input", () => {
  limit = PAGE_ROWS;
  show();
});
more.addEventListener("click", () => {
  limit += 5 * PAGE_ROWS;
  show();
});
show();
