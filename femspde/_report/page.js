"use strict";
// Shows the values under the pointer, and switches between times.
(() => {
  const holder = document.getElementById("values");
  if (!holder) return;
  const data = JSON.parse(holder.textContent);
  const readout = document.getElementById("readout");
  const unpack = (text, Kind) => text && new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const layers = Object.entries(data.layers).map(([name, text]) => [name, unpack(text, Float32Array)]);
  const cells = unpack(data.cells, Int32Array);
  const dots = unpack(data.dots, Float32Array);
  const shown = (value, digits) => String(Number(value.toPrecision(digits)));

  // `across` and `up` are shares of the map's sides, which are `width` and `height` pixels long.
  function placeAt(across, up, width, height) {
    if (!dots) {
      const pixel = Math.floor(up * data.rows) * data.columns + Math.floor(across * data.columns);
      return cells ? cells[pixel] : pixel;
    }
    let [nearest, least] = [-1, 15];
    for (let k = 0; k < data.size; k++) {
      const distance = Math.hypot((dots[2 * k] - across) * width, (dots[2 * k + 1] - up) * height);
      if (distance < least) [nearest, least] = [k, distance];
    }
    return nearest;
  }

  function describe(image, event) {
    const box = image.getBoundingClientRect();
    const [left, bottom, width, height] = image.dataset.axes.split(" ").map(Number);
    const across = ((event.clientX - box.left) / box.width - left) / width;
    const up = ((box.bottom - event.clientY) / box.height - bottom) / height;
    if (!(across >= 0 && across < 1 && up >= 0 && up < 1)) return "";
    const place = placeAt(across, up, width * box.width, height * box.height);
    const position = Number(image.dataset.frame) * data.size + place;
    if (place < 0 || Number.isNaN(layers[0][1][position])) return "";
    const x = data.x[dots ? place : place % data.x.length];
    const y = data.y[dots ? place : Math.floor(place / data.x.length)];
    const values = layers.map(([name, own]) => `${name} ${shown(own[position], 4)}${data.unit}`);
    return [`${data.names[0]} ${shown(x, 7)}, ${data.names[1]} ${shown(y, 7)}`, ...values].join("\n");
  }

  for (const image of document.querySelectorAll("img[data-axes]")) {
    for (const kind of ["mousemove", "pointerdown"]) {
      image.addEventListener(kind, (event) => {
        readout.textContent = describe(image, event);
        readout.hidden = !readout.textContent;
        const left = Math.min(event.clientX + 14, window.innerWidth - readout.offsetWidth - 20);
        Object.assign(readout.style, { left: `${left}px`, top: `${event.clientY + 14}px` });
      });
    }
    image.addEventListener("mouseleave", () => (readout.hidden = true));
  }

  document.getElementById("frame")?.addEventListener("change", (event) => {
    document.querySelectorAll(".maps").forEach((row, k) => (row.hidden = k !== event.target.selectedIndex));
  });
})();
