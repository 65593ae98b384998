"use strict";
(() => {
  const [table, filter, found, count, more] = ["results", "filter", "found", "count", "more"].map(
    (id) => document.getElementById(id),
  );
  const body = table.tBodies[0];
  const headers = [...table.tHead.rows[0].cells];
  const first = Number(table.dataset.page);
  const rows = [...body.rows].map((node) => ({
    node,
    words: [...node.cells]
      .filter((cell) => !("value" in cell.dataset))
      .map((cell) => `${cell.textContent}\n${cell.title}`)
      .join("\n")
      .toLowerCase(),
  }));
  let limit = first;

  // Only the rows on show are in the document, which keeps a long table quick.
  function show() {
    const wanted = filter.value.trim().toLowerCase();
    const matching = rows.filter(
      (row) => row.words.includes(wanted) && (!found.checked || row.node.className === "found"),
    );
    const shown = document.createDocumentFragment();
    for (const { node } of matching.slice(0, limit)) {
      node.hidden = false;
      shown.append(node);
    }
    body.replaceChildren(shown);
    const [some, all] = [body.rows.length, matching.length].map((n) => n.toLocaleString("en"));
    count.textContent = `Showing ${some} of ${all} rows.`;
    more.hidden = limit >= matching.length;
  }

  function sort(header, column, numeric) {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headers) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    for (const row of rows) {
      const cell = row.node.cells[column];
      row.key = numeric ? cell.dataset.value : cell.textContent;
    }
    const compare = numeric ? (a, b) => a - b || 0 : new Intl.Collator("en", { numeric: true }).compare;
    // Blanks go last in either direction.
    rows.sort((a, b) => !a.key - !b.key || sign * compare(a.key, b.key));
    show();
  }

  headers.forEach((header, column) => {
    const numeric = "value" in rows[0].node.cells[column].dataset;
    header.classList.toggle("number", numeric);
    header.addEventListener("click", () => sort(header, column, numeric));
  });
  for (const control of [filter, found]) {
    control.addEventListener("input", () => {
      limit = first;
      show();
    });
  }
  more.addEventListener("click", () => {
    limit *= 4;
    show();
  });
  show();
})();
