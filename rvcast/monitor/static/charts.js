// Draws each element that has a data-figure attribute, in the colours of the current theme.
"use strict";

const drawn = new WeakMap();
const resizer = new ResizeObserver((entries) => {
  for (const { target } of entries) if (target.offsetParent) Plotly.Plots.resize(target);
});

function themeColours() {
  const probe = document.body.appendChild(document.createElement("i"));
  const colours = {};
  for (const name of ["ink", "muted", "faint", "accent", "warn", "wash", "rule", "card"]) {
    probe.style.color = `var(--${name})`;
    colours[`var(--${name})`] = getComputedStyle(probe).color;
  }
  probe.remove();
  return colours;
}

function houseStyle(colour) {
  const axis = {
    automargin: true,
    zeroline: false,
    gridcolor: colour("rule"),
    linecolor: colour("rule"),
    title: { standoff: 8, font: { size: 11 } },
  };
  const family = getComputedStyle(document.body).fontFamily;
  return {
    font: { family, size: 11, color: colour("muted") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    margin: { l: 48, r: 20, t: 8, b: 24, pad: 3 },
    xaxis: { ...axis, showgrid: false, showline: true },
    yaxis: axis,
    showlegend: false,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "closest",
    hoverlabel: {
      bgcolor: colour("card"),
      bordercolor: colour("faint"),
      font: { family, size: 12, color: colour("ink") },
    },
    // On a touch screen, a drag must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
}

function drawCharts() {
  const colours = themeColours();
  const themed = (key, value) => (key.endsWith("color") && colours[value]) || value;
  const template = { layout: houseStyle((name) => colours[`var(--${name})`]) };
  const config = { displayModeBar: false, showTips: false, doubleClick: "reset+autosize" };
  const drawings = [...document.querySelectorAll("[data-figure]")].map((chart) => {
    const wanted = colours["var(--ink)"] + chart.dataset.figure;
    if (drawn.get(chart) === wanted) return null;
    if (!drawn.has(chart)) resizer.observe(chart);
    drawn.set(chart, wanted);
    const { data, layout } = JSON.parse(chart.dataset.figure, themed);
    return Plotly.react(chart, data, { ...layout, template }, config);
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
