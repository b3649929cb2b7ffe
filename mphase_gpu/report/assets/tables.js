for (const button of document.querySelectorAll("th button")) button.onclick = () => {
  const head = button.parentNode, body = head.closest("table").tBodies[0];
  const sign = head.ariaSort === "ascending" ? -1 : 1, cell = row => row.cells[head.cellIndex];
  for (const other of head.parentNode.cells) other.ariaSort = null;
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  body.append(...[...body.rows].sort((a, b) => sign *
    (cell(a).dataset.value - cell(b).dataset.value || cell(a).textContent.localeCompare(cell(b).textContent))));
};

for (const box of document.querySelectorAll("input[type=search]")) box.oninput = () => {
  const wanted = box.value.trim().toLowerCase();
  for (const row of box.parentNode.querySelector("tbody").rows) {
    row.hidden = ![...row.cells].some(cell => cell.textContent.toLowerCase().includes(wanted));
  }
};
