"use strict";
const byId = (id) => document.getElementById(id);
const { layers, pixel, model } = JSON.parse(byId("maps").textContent);
const NO_HEIGHT = 65535;
const steps = new Uint16Array(Uint8Array.from(atob(model.steps), (c) => c.charCodeAt(0)).buffer);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const view = { x: 0, y: 0, zoom: 1, fit: 1 };
const camera = { turn: 0.5, tilt: 0.65, zoom: 1 };
let picture, texture;

function drawMap() {
  const canvas = byId("map"), pen = canvas.getContext("2d");
  pen.resetTransform();
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.imageSmoothingEnabled = view.zoom < 3;
  pen.setTransform(view.zoom, 0, 0, view.zoom, canvas.width / 2, canvas.height / 2);
  pen.drawImage(picture, -view.x, -view.y);

  const most = (canvas.width / 4 / view.zoom) * pixel, power = 10 ** Math.floor(Math.log10(most));
  const metres = power * [5, 2, 1].find((k) => k * power <= most);
  byId("scale").style.width = `${(25 * metres) / most}%`;
  byId("scale").textContent = metres < 1000 ? `${+metres.toPrecision(1)} m` : `${metres / 1000} km`;
}

// Each screen column walks over the ground from front to back, and paints what rises above all
// before it. That needs no WebGL, which remote desktops often lack.
function drawModel() {
  const canvas = byId("model"), { width, height } = canvas;
  const frame = new ImageData(width, height), out = new Uint32Array(frame.data.buffer);
  const { rows, columns, stride } = model, reach = Math.hypot(rows, columns) / 2;
  const zoom = (camera.zoom * width) / (2 * reach), slant = Math.sin(camera.tilt) * zoom;
  const cos = Math.cos(camera.turn), sin = Math.sin(camera.turn);
  const factor = byId("exaggeration").value;
  const rise = ((factor * model.step) / (pixel * stride)) * Math.cos(camera.tilt) * zoom;
  for (let column = 0; column < width; column++) {
    const across = (column - width / 2) / zoom;
    let top = height, joined = false;
    for (let depth = reach; depth > -reach && top > 0; depth -= 0.5) {
      const x = columns / 2 + across * cos + depth * sin, y = rows / 2 - across * sin + depth * cos;
      const inside = x >= 0 && y >= 0 && x < columns && y < rows;
      const level = inside ? steps[(y | 0) * columns + (x | 0)] : NO_HEIGHT;
      if (level === NO_HEIGHT) {
        joined = false;
        continue;
      }
      const row = Math.max(Math.round(height / 2 + depth * slant - (level - 30000) * rise), 0);
      const u = Math.min(x * stride, picture.width - 1), v = Math.min(y * stride, picture.height - 1);
      const color = texture[(v | 0) * picture.width + (u | 0)];
      const bottom = joined ? top : Math.min(top, row + 2);
      for (let k = row; k < bottom; k++) out[k * width + column] = color;
      top = Math.min(top, row);
      joined = true;
    }
  }
  canvas.getContext("2d").putImageData(frame, 0, 0);
  byId("factor").textContent = factor;
}

function drawLegend(layer) {
  const swatch = (background, className = "") => {
    const box = Object.assign(document.createElement("i"), { className });
    box.style.background = background;
    return box;
  };
  let parts = (layer.keys ?? []).flatMap(([name, color]) => [swatch(`rgb(${color})`), name]);
  if (layer.ramp) {
    const [low, high] = layer.limits, digits = high - low < 20 ? 1 : 0;
    const ramp = `linear-gradient(to right, ${layer.ramp.map((color) => `rgb(${color})`)})`;
    parts = [`${low.toFixed(digits)} m`, swatch(ramp, "ramp"), `${high.toFixed(digits)} m`];
  }
  byId("legend").replaceChildren(...parts);
}

function show(layer) {
  const first = !picture, canvas = byId("map");
  picture = layer.picture;
  if (first) {
    view.fit = Math.min(canvas.width / picture.width, canvas.height / picture.height);
    Object.assign(view, { x: picture.width / 2, y: picture.height / 2, zoom: view.fit });
  }
  const { width, height } = picture;
  const pen = Object.assign(document.createElement("canvas"), { width, height }).getContext("2d");
  pen.drawImage(picture, 0, 0);
  texture = new Uint32Array(pen.getImageData(0, 0, width, height).data.buffer);
  for (const other of layers) other.button.setAttribute("aria-pressed", other === layer);
  drawLegend(layer);
  drawMap();
  drawModel();
}

// Zooms about a point, which is given from the canvas's centre.
function zoomMap(factor, x = 0, y = 0) {
  const zoom = clamp(view.zoom * factor, view.fit, 40 * view.fit);
  view.x += x / view.zoom - x / zoom;
  view.y += y / view.zoom - y / zoom;
  view.zoom = zoom;
  drawMap();
}

function listen(canvas, { drag, wheel, hover }) {
  const place = (event) => {
    const scale = canvas.width / canvas.clientWidth;
    return [event.offsetX * scale - canvas.width / 2, event.offsetY * scale - canvas.height / 2];
  };
  let last;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = place(event);
  };
  canvas.onpointerup = canvas.onpointercancel = () => (last = undefined);
  canvas.onpointermove = (event) => {
    const [x, y] = place(event);
    if (!last) return hover?.(x, y);
    drag(x - last[0], y - last[1]);
    last = [x, y];
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    wheel(event.deltaY < 0 ? 1.25 : 0.8, ...place(event));
  };
}

listen(byId("map"), {
  drag(dx, dy) {
    view.x = clamp(view.x - dx / view.zoom, 0, picture.width);
    view.y = clamp(view.y - dy / view.zoom, 0, picture.height);
    drawMap();
  },
  wheel: zoomMap,
  hover(x, y) {
    const column = Math.floor((view.x + x / view.zoom) / model.stride);
    const row = Math.floor((view.y + y / view.zoom) / model.stride);
    const inside = column >= 0 && row >= 0 && column < model.columns && row < model.rows;
    const level = inside ? steps[row * model.columns + column] : NO_HEIGHT;
    const metres = model.low + level * model.step;
    byId("height").textContent = level === NO_HEIGHT ? "" : `Height ${metres.toFixed(1)} m`;
  },
});
listen(byId("model"), {
  drag(dx, dy) {
    camera.turn += dx / 200;
    camera.tilt = clamp(camera.tilt + dy / 200, 0.1, Math.PI / 2);
    drawModel();
  },
  wheel(factor) {
    camera.zoom = clamp(camera.zoom * factor, 0.5, 6);
    drawModel();
  },
});
byId("in").onclick = () => zoomMap(2);
byId("out").onclick = () => zoomMap(0.5);
byId("exaggeration").oninput = drawModel;
window.addEventListener("load", () => show(layers[0]));

for (const layer of layers) {
  layer.picture = Object.assign(new Image(), { src: layer.image });
  layer.button = Object.assign(document.createElement("button"), { textContent: layer.name });
  layer.button.onclick = () => show(layer);
  byId("layers").append(layer.button);
}
