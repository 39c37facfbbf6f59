// Draws each element that has a data-figure attribute, in the colours of the current theme.
"use strict";

const drawn = new WeakMap();
const resizer = new ResizeObserver((entries) => {
  for (const { target } of entries) if (target.offsetParent) Plotly.Plots.resize(target);
});

function themeColours() {
  const swatch = document.body.appendChild(document.createElement("i"));
  const colours = {};
  for (const name of ["ink", "muted", "faint", "accent", "warn", "bad", "wash", "rule", "card"]) {
    swatch.style.color = `var(--${name})`;
    colours[`var(--${name})`] = getComputedStyle(swatch).color;
  }
  swatch.remove();
  return colours;
}

function drawCharts() {
  const colours = themeColours();
  const themed = (key, value) => (key.endsWith("color") && colours[value]) || value;
  // On a touch screen, a drag must scroll the page.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  const config = { displayModeBar: false, showTips: false, doubleClick: "reset+autosize" };
  const drawings = [...document.querySelectorAll("[data-figure]")].map((chart) => {
    const wanted = colours["var(--ink)"] + chart.dataset.figure;
    if (drawn.get(chart) === wanted) return null;
    if (!drawn.has(chart)) resizer.observe(chart);
    drawn.set(chart, wanted);
    const { data, layout } = JSON.parse(chart.dataset.figure, themed);
    return Plotly.react(chart, data, { ...layout, dragmode }, config);
  });
  return Promise.all(drawings);
}

function discardCharts(node) {
  if (!(node instanceof Element)) return;
  for (const chart of [node, ...node.querySelectorAll("[data-figure]")]) {
    if (!drawn.has(chart)) continue;
    resizer.unobserve(chart);
    Plotly.purge(chart);
  }
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
drawCharts();
