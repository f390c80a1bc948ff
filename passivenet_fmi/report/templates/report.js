"use strict";

const AXIS = {
  gridcolor: "#edf0f4", linecolor: "#c5ccd6", zeroline: false, automargin: true,
  exponentformat: "e", minexponent: 5, title: { standoff: 6 },
};

function draw(element) {
  const source = element.querySelector("script");
  if (!source || element.offsetParent === null) return Promise.resolve();
  const { data, layout } = JSON.parse(source.textContent);
  source.remove();
  layout.template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#3a4452" },
      margin: { l: 44, r: 30, t: 8, b: 32 },
      modebar: { orientation: "v", bgcolor: "rgba(0,0,0,0)" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", font: { size: 11 }, itemwidth: 30 },
      hovermode: "closest", xaxis: AXIS, yaxis: AXIS,
    },
  };
  return Plotly.newPlot(element, data, layout, {
    responsive: true, doubleClick: "autosize", displaylogo: false, displayModeBar: "hover",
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

// A print does not wait for the loop below, nor for Plotly to fit the plots to the paper.
addEventListener("beforeprint", () => {
  document.querySelectorAll(".plot").forEach(draw);
  for (const svg of document.querySelectorAll(".main-svg")) {
    svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
  }
});
addEventListener("afterprint", () => {
  document.querySelectorAll(".main-svg").forEach((svg) => svg.removeAttribute("viewBox"));
});

// One plot at a time, so that the page can be read and scrolled at once.
(async () => {
  for (const element of document.querySelectorAll(".plot")) {
    await draw(element);
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "true";
})();
