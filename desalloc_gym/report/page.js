for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    heading.querySelector("button")?.addEventListener("click", () => {
      const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
      const rows = [...table.tBodies[0].rows].sort((first, second) => {
        const a = first.cells[column], b = second.cells[column];
        if (heading.classList.contains("name")) return direction * a.textContent.localeCompare(b.textContent);
        if (!a.dataset.value || !b.dataset.value) return !a.dataset.value - !b.dataset.value; // those with none stay last
        return direction * (a.dataset.value - b.dataset.value);
      });
      table.tBodies[0].append(...rows);
    });
  });
}

for (const select of document.querySelectorAll("figure select")) {
  const charts = select.closest("figure").querySelectorAll(".choice");
  select.addEventListener("change", () => {
    charts.forEach((chart, index) => (chart.hidden = index !== select.selectedIndex));
  });
}
