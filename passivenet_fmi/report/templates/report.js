"use strict";

const AXIS = {
  gridcolor: "#edf0f4", linecolor: "#c5ccd6", zeroline: false, automargin: true,
  exponentformat: "e", minexponent: 5, title: { standoff: 6 },
};
const COLOURS = [
  "#2a6fbb", "#d9730d", "#2e8b57", "#b8405e", "#7759b3", "#1b96a3", "#8a6d3b", "#6b7785",
];

function draw(element) {
  const source = element.querySelector("script");
  if (!source || element.offsetParent === null) return Promise.resolve();
  const { data, layout } = JSON.parse(source.textContent);
  source.remove();
  const small = element.classList.contains("small");
  layout.template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: small ? 10 : 12, color: "#3a4452" },
      margin: { l: 44, r: small ? 10 : 30, t: 8, b: 32 },
      modebar: { orientation: "v", bgcolor: "rgba(0,0,0,0)" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      colorway: COLOURS, hovermode: "closest", xaxis: AXIS, yaxis: AXIS,
    },
  };
  return Plotly.newPlot(element, data, layout, {
    responsive: true, doubleClick: "autosize", displaylogo: false, displayModeBar: small ? false : "hover",
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  });
}

for (const views of document.querySelectorAll(".views")) {
  const buttons = [...views.querySelectorAll(".switch button")];
  const panes = [...views.querySelectorAll(".view")];
  buttons.forEach((button, chosen) => button.addEventListener("click", () => {
    buttons.forEach((other, index) => other.setAttribute("aria-pressed", index === chosen));
    panes.forEach((pane, index) => { pane.hidden = index !== chosen; });
    draw(panes[chosen].querySelector(".plot"));
  }));
}

// One plot at a time, so that the page can be read and scrolled at once.
(async () => {
  for (const element of document.querySelectorAll(".plot")) {
    await draw(element);
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "true";
})();
