// Draws each plot of the embedded JSON into the element at the same position.
(async () => {
  const plots = JSON.parse(document.getElementById("plots").textContent);
  const places = document.querySelectorAll(".plot");
  const frame = { automargin: true, showline: true, linecolor: "#888", gridcolor: "#e8e8e8", zerolinecolor: "#ccc" };
  const config = {
    responsive: true,
    displaylogo: false,
    // Named one by one, so that no button offers to upload the data.
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
    toImageButtonOptions: { format: "svg" },
  };
  await Promise.all(
    plots.map((plot, index) => {
      const layout = {
        margin: { l: 58, r: 12, t: 6, b: 36 },
        font: { family: "system-ui, sans-serif", size: 11, color: "#222" },
        xaxis: { ...frame, ...plot.x },
        yaxis: { ...frame, exponentformat: "SI", minexponent: 5, ...plot.y },
        showlegend: plot.legend,
        legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
        hovermode: "closest",
      };
      return Plotly.newPlot(places[index], plot.data, layout, config);
    }),
  );
  document.body.dataset.drawn = plots.length;
})();
