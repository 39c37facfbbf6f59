// Says how much of each scrolling table is out of sight, and hides a figure rather than cut it.
"use strict";

const counted = (count, noun) => `${count} more ${noun}${count > 1 ? "s" : ""}`;

function markTable(frame) {
  const rows = [...frame.querySelectorAll("tr:not(.groups)")];
  const box = frame.getBoundingClientRect();
  const names = rows[0].cells[0].getBoundingClientRect(); // This column stays while the rest scrolls.
  const [left, right] = [names.right, box.left + frame.clientWidth];
  const slack = 5; // A cell's padding may be out of sight.
  const sides = [...rows[0].cells].map((cell, n) => {
    const own = cell.getBoundingClientRect();
    return n === 0 ? "" : own.left < left - slack ? "left" : own.right > right + slack ? "right" : "";
  });
  const below = rows.filter((row) => row.getBoundingClientRect().bottom > box.top + frame.clientHeight + 1);
  for (const row of rows) {
    for (const cell of row.cells) cell.classList.toggle("cut", Boolean(sides[cell.cellIndex]));
  }
  const [before, after] = ["left", "right"].map((side) => sides.filter((it) => it === side).length);
  const signs = [
    before && `← ${counted(before, "column")}`,
    below.length && `↓ ${counted(below.length, "row")}`,
    after && `${counted(after, "column")} →`,
  ];
  frame.dataset.more = signs.filter(Boolean).join("  ·  ");
}

function markTables() {
  document.querySelectorAll(".scroll").forEach(markTable);
}

document.addEventListener("scroll", ({ target }) => target.matches?.(".scroll") && markTable(target), true);
new ResizeObserver(markTables).observe(document.body);
