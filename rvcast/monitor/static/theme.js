// Loaded before the first paint, so that a dark page never flashes light.
"use strict";

document.documentElement.style.colorScheme = localStorage.getItem("rvcast-theme") ?? "";

document.addEventListener("click", (event) => {
  if (event.target.id !== "theme") return;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const style = document.documentElement.style;
  const other = (style.colorScheme || system) === "dark" ? "light" : "dark";
  // Coming back to the system's theme means following it again.
  style.colorScheme = other === system ? "" : other;
  localStorage.setItem("rvcast-theme", style.colorScheme);
  globalThis.drawCharts?.();
});
