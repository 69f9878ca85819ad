// Steps through a result's frames, slices and components, and reads out the value under the pointer.
// The data come from report/explorer.py. If anything fails, the page keeps its static figures.
(async () => {
  const MISSING = 65535;
  const element = (id) => document.getElementById(`explorer-${id}`);
  const bytes = (text) => {
    const binary = atob(text), array = new Uint8Array(binary.length);
    for (let i = 0; i < binary.length; i++) array[i] = binary.charCodeAt(i);
    return array;
  };
  const unzipped = (text) =>
    new Response(new Response(bytes(text)).body.pipeThrough(new DecompressionStream("gzip"))).text();
  const short = (number) => String(Number(number.toPrecision(4)));
  const titled = (axis) => (axis.unit ? `${axis.name} (${axis.unit})` : axis.name);
  const placed = (axis, i) => `${axis.name} = ${short(axis.values[i])} ${axis.words?.[i] ?? axis.unit}`.trim();

  // The std to two digits and the value to the same place, but no finer than it was stored.
  function quoted(value, std, unit, resolution = 0) {
    if (!Number.isFinite(value)) return "no value";
    if (!Number.isFinite(std)) return `${short(value)} ${unit}, uncertainty unknown`;
    const place = (size) => Math.min(12, Math.max(0, -Math.floor(Math.log10(size))));
    const own = place(std / 10), stored = resolution ? place(resolution * 10) : own;
    return `${value.toFixed(Math.min(own, stored))} ± ${std.toFixed(own)} ${unit}`;
  }

  // Colour limits that all frames share, and that a few wild values do not set.
  function limits(sample) {
    const sorted = Float64Array.from(sample.filter(Number.isFinite)).sort();
    return [0.001, 0.999].map((share) => sorted[Math.floor(share * (sorted.length - 1))]);
  }

  function gridView(view) {
    const [y, x] = view.axes.slice(-2), outer = view.axes.slice(0, -2);
    const size = x.values.length * y.values.length;
    const decoder = (packed, after) => {
      const codes = new Uint16Array(bytes(packed.codes).buffer);
      const at = (i) => {
        const plane = Math.floor(i / size);
        return codes[i] === MISSING ? NaN : after(packed.low[plane] + packed.step[plane] * codes[i]);
      };
      const count = Math.min(codes.length, 20000);
      const sample = Array.from({ length: count }, (_, i) => at(Math.floor((i * codes.length) / count)));
      return { at, limits: limits(sample) };
    };
    const value = decoder(view.value, (v) => v), std = decoder(view.log_std, Math.exp);
    return {
      sliders: outer,
      choices: ["Value", "Standard uncertainty"],
      draw(positions, choice) {
        const plane = outer.reduce((total, axis, n) => total * axis.values.length + positions[n], 0);
        const node = (row, column) => plane * size + row * x.values.length + column;
        const shown = choice ? std : value, [low, high] = shown.limits;
        const signed = low < 0 && high > 0, reach = Math.max(-low, high);
        return {
          axes: [titled(x), titled(y)],
          trace: {
            type: "heatmap", x: x.values, y: y.values, colorbar: { title: { text: view.unit } },
            z: y.values.map((_, row) => x.values.map((_, column) => shown.at(node(row, column)))),
            colorscale: signed ? "RdBu" : "Viridis", zmin: signed ? -reach : low, zmax: signed ? reach : high,
          },
          read({ pointNumber: [row, column] }) {
            const i = node(row, column);
            const reading = quoted(value.at(i), std.at(i), view.unit, view.value.step[plane]);
            return `${view.name} ${reading} at ${placed(x, column)}, ${placed(y, row)}`;
          },
        };
      },
    };
  }

  // A particle is twelve numbers: position, its std, velocity and its std, each along x, y and z.
  function particleView(view) {
    const frames = view.tables.map((text) => {
      const numbers = new Float32Array(bytes(text).buffer);
      return Array.from({ length: numbers.length / 12 }, (_, i) => numbers.subarray(12 * i, 12 * i + 12));
    });
    const speed = (row) => Math.hypot(row[6], row[7], row[8]);
    const [cmin, cmax] = limits(frames.flat().map(speed));
    const triple = (row, first, names, unit) =>
      [...names].map((name, n) => `${name} = ${quoted(row[first + n], row[first + 3 + n], unit)}`).join(", ");
    return {
      sliders: view.axes,
      choices: ["x and y", "x and z", "y and z"],
      draw([frame], choice) {
        const rows = frames[frame], pair = [[0, 1], [0, 2], [1, 2]][choice];
        const points = new Float32Array(bytes(view.tracks[frame]).buffer);
        const [x, y] = pair.map((axis) => Array.from(points.filter((_, i) => i % 3 === axis)));
        return {
          beneath: [{ type: "scatter", mode: "lines", x, y, line: { color: "#7d8794", width: 1 }, hoverinfo: "skip" }],
          axes: pair.map((n) => `${"xyz"[n]} (${view.length_unit})`),
          trace: {
            type: "scatter", mode: "markers", x: rows.map((row) => row[pair[0]]), y: rows.map((row) => row[pair[1]]),
            marker: { size: 5, color: rows.map(speed), colorscale: "Viridis", cmin, cmax, colorbar: { title: { text: view.unit } } },
          },
          read({ pointNumber }) {
            const row = rows[pointNumber];
            const velocity = Number.isFinite(row[6]) ? triple(row, 6, "uvw", view.unit) : "no link to the next frame";
            return `${triple(row, 0, "xyz", view.length_unit)}; ${velocity}`;
          },
        };
      },
    };
  }

  function labelled(text, control) {
    const label = document.createElement("label"), words = document.createElement("span");
    words.textContent = text;
    label.append(control, " ", words);
    element("controls").append(label);
    return words;
  }

  function menu(name, options, chosen = 0) {
    const select = document.createElement("select");
    select.setAttribute("aria-label", name);
    select.append(...options.map((text) => new Option(text)));
    select.selectedIndex = chosen;
    if (options.length > 1) labelled("", select);
    return select;
  }

  const library = document.createElement("script");
  library.textContent = await unzipped(element("data").dataset.library);
  document.head.append(library);
  const views = JSON.parse(await unzipped(element("data").dataset.views));
  let current;

  function show(number) {
    const view = views[number], drawer = (view.kind === "grid" ? gridView : particleView)(view);
    element("controls").replaceChildren();
    menu("Field", views.map((each) => each.name), number).onchange = (event) => show(event.target.selectedIndex);
    const choice = menu("Show", drawer.choices);
    const sliders = drawer.sliders.map((axis) => {
      const input = Object.assign(document.createElement("input"), { type: "range", name: axis.name, max: axis.values.length - 1 });
      input.value = axis.start ?? 0;
      return { axis, input, words: labelled("", input) };
    });
    const redraw = () => {
      for (const { axis, input, words } of sliders) words.textContent = placed(axis, input.valueAsNumber);
      current = drawer.draw(sliders.map(({ input }) => input.valueAsNumber), choice.selectedIndex);
      element("reading").textContent = "";
      const axis = (text) => ({ title: { text }, constrain: "domain", showgrid: false, zeroline: false });
      const layout = {
        xaxis: axis(current.axes[0]), yaxis: { ...axis(current.axes[1]), scaleanchor: "x" }, hovermode: "closest", showlegend: false,
        margin: { t: 30, r: 10, b: 45, l: 55 }, plot_bgcolor: "#eceef1", uirevision: String(current.axes),
      };
      const options = {
        responsive: true, displaylogo: false, toImageButtonOptions: { format: "svg" },
        modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
      };
      return Plotly.react(element("plot"), [...(current.beneath ?? []), { ...current.trace, hoverinfo: "none" }], layout, options);
    };
    for (const control of [choice, ...sliders.map(({ input }) => input)]) control.oninput = redraw;
    element("note").textContent = `Point at the figure to read a value ± its standard uncertainty. ${view.note}`;
    return redraw();
  }

  document.getElementById("explorer").hidden = false;
  await show(0);
  element("plot").on("plotly_hover", (event) => (element("reading").textContent = current.read(event.points[0])));
  document.dispatchEvent(new Event("explorer-ready"));
})();
