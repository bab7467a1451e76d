// Replaces each still map by a canvas that pans, zooms and names what is under the pointer.
// The data is described in maps.py. Its coordinates are pixels of the still map.
"use strict";

const REACH = 9; // pixels from the pointer within which a link or point answers
const MOST_ZOOM = 2000;

function make(name, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(name), properties));
}

function explore(box) {
  const { size, colours, widths, nodes, links, layers } = JSON.parse(box.querySelector("script").textContent);
  const count = links.tail.length;
  box.querySelector("svg").remove();
  box.style.aspectRatio = `${size[0]} / ${size[1]}`;
  box.tabIndex = 0;
  const canvas = make("canvas", box), overlay = make("canvas", box), buttons = make("nav", box);
  const tip = make("div", box, { className: "tip", hidden: true, role: "status" });
  const view = { x: size[0] / 2, y: size[1] / 2, zoom: 1 }; // the point in the middle of the box
  const lines = new Float32Array(4 * count); // each link's ends on the screen, as last drawn
  let width, height, scale, thickness, drawing = false;

  const screenX = (x) => (x - view.x) * scale + width / 2;
  const screenY = (y) => (y - view.y) * scale + height / 2;

  function cleared(surface) {
    surface.width = width * devicePixelRatio;
    surface.height = height * devicePixelRatio;
    const pen = surface.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  function circle(pen, x, y, radius) {
    pen.beginPath();
    pen.arc(screenX(x), screenY(y), radius, 0, 2 * Math.PI);
  }

  function draw() {
    drawing = false;
    [width, height] = [box.clientWidth, box.clientHeight];
    scale = view.zoom * Math.min(width / size[0], height / size[1]);
    thickness = Math.min(Math.sqrt(scale), 8 / Math.max(...widths));
    const pen = cleared(canvas);
    for (let k = 0; k < count; k++) {
      const x0 = screenX(nodes.x[links.tail[k]]), y0 = screenY(nodes.y[links.tail[k]]);
      const x1 = screenX(nodes.x[links.head[k]]), y1 = screenY(nodes.y[links.head[k]]);
      // Shift each link to its right, so that the two directions of a road both show.
      const lineWidth = Math.max(thickness * widths[links.class[k]], 0.5);
      const shift = (lineWidth / 2 + 0.3 * thickness) / (Math.hypot(x1 - x0, y1 - y0) || 1);
      const dx = (y0 - y1) * shift, dy = (x1 - x0) * shift;
      lines.set([x0 + dx, y0 + dy, x1 + dx, y1 + dy], 4 * k);
      if (Math.max(x0, x1) < -9 || Math.min(x0, x1) > width + 9) continue;
      if (Math.max(y0, y1) < -9 || Math.min(y0, y1) > height + 9) continue;
      if (pen.lineWidth !== lineWidth) pen.lineWidth = lineWidth;
      if (pen.strokeStyle !== colours[links.class[k]]) pen.strokeStyle = colours[links.class[k]];
      trace(pen, k); // one stroke a link is quicker than one long path that crosses itself
    }
    pen.lineWidth = 1;
    for (const layer of layers) {
      pen.fillStyle = pen.strokeStyle = layer.colour;
      layer.x.forEach((x, k) => {
        if (x === null || layer.y[k] === null) return;
        circle(pen, x, layer.y[k], layer.radius[k] * scale);
        pen.globalAlpha = 0.04, pen.fill();
        pen.globalAlpha = 0.6, pen.stroke();
        circle(pen, x, layer.y[k], 3.5);
        pen.globalAlpha = 1, pen.fill();
      });
    }
    forget();
  }

  function trace(pen, k) {
    pen.beginPath();
    pen.moveTo(lines[4 * k], lines[4 * k + 1]);
    pen.lineTo(lines[4 * k + 2], lines[4 * k + 3]);
    pen.stroke();
  }

  function move(dx, dy, factor = 1, x = width / 2, y = height / 2) {
    // The place at (x, y) stays there while the map zooms.
    const before = view.zoom * Math.min(width / size[0], height / size[1]);
    factor = Math.min(Math.max(view.zoom * factor, 0.5), MOST_ZOOM) / view.zoom;
    view.x += ((x - width / 2) * (1 - 1 / factor) - dx) / before;
    view.y += ((y - height / 2) * (1 - 1 / factor) - dy) / before;
    view.zoom *= factor;
    if (!drawing) requestAnimationFrame(draw);
    drawing = true;
  }

  function reset() {
    Object.assign(view, { x: size[0] / 2, y: size[1] / 2, zoom: 1 });
    draw();
  }

  function forget() {
    tip.hidden = true;
    return cleared(overlay);
  }

  function nearestPoint(x, y) {
    let best = null, least = REACH * 0.7;
    for (const layer of layers) {
      layer.x.forEach((at, k) => {
        const distance = at === null ? Infinity : Math.hypot(screenX(at) - x, screenY(layer.y[k]) - y);
        if (distance <= least) [best, least] = [{ layer, k }, distance];
      });
    }
    return best;
  }

  function nearestLink(x, y) {
    let best = -1, least = REACH ** 2;
    for (let k = 0; k < count; k++) {
      const px = x - lines[4 * k], py = y - lines[4 * k + 1];
      const dx = lines[4 * k + 2] - lines[4 * k], dy = lines[4 * k + 3] - lines[4 * k + 1];
      const along = Math.min(Math.max((px * dx + py * dy) / (dx * dx + dy * dy) || 0, 0), 1);
      const squared = (px - along * dx) ** 2 + (py - along * dy) ** 2;
      if (squared <= least) [best, least] = [k, squared];
    }
    return best;
  }

  function describe(title, figures, k) {
    make("b", tip, { textContent: title });
    for (const [name, values] of figures) {
      if (values[k] !== "") make("div", tip, { textContent: `${name}: ${values[k]}` });
    }
  }

  function point(x, y) {
    const pen = forget(), place = nearestPoint(x, y), link = nearestLink(x, y);
    if (!place && link < 0) return;
    tip.replaceChildren();
    Object.assign(pen, { strokeStyle: "#1c2733", lineWidth: 2.5, lineCap: "round" });
    if (place) {
      const { layer, k } = place;
      describe(`${layer.label} ${layer.names[k] ?? k + 1}`, layer.figures, k);
      for (const radius of [5, layer.radius[k] * scale]) circle(pen, layer.x[k], layer.y[k], radius), pen.stroke();
    } else {
      // Parallel links lie on top of each other, so name them all.
      const [tail, head] = [links.tail[link], links.head[link]];
      links.tail.forEach((other, k) => {
        if (other !== tail || links.head[k] !== head) return;
        describe(`link ${links.names[k]}: ${nodes.names[tail]} → ${nodes.names[head]}`, links.figures, k);
      });
      pen.lineWidth = thickness * widths[links.class[link]] + 2;
      trace(pen, link);
    }
    tip.hidden = false;
    tip.style.left = `${Math.max(x + 14 + tip.offsetWidth > width ? x - 14 - tip.offsetWidth : x + 14, 0)}px`;
    tip.style.top = `${Math.max(y + 14 + tip.offsetHeight > height ? y - 14 - tip.offsetHeight : y + 14, 0)}px`;
  }

  const pressed = new Map(); // the last place of each finger, or of the mouse while its button is down
  overlay.onpointerdown = (event) => {
    overlay.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, [event.offsetX, event.offsetY]);
    point(event.offsetX, event.offsetY);
  };
  overlay.onpointerup = overlay.onpointercancel = (event) => pressed.delete(event.pointerId);
  overlay.onpointerleave = (event) => event.pointerType === "mouse" && forget();
  overlay.onpointermove = (event) => {
    const [x, y] = [event.offsetX, event.offsetY], last = pressed.get(event.pointerId);
    if (!last) return point(x, y);
    const other = [...pressed.values()].find((place) => place !== last);
    pressed.set(event.pointerId, [x, y]);
    if (!other) return move(x - last[0], y - last[1]);
    const apart = (a, b) => Math.hypot(a - other[0], b - other[1]) || 1;
    move(0, 0, apart(x, y) / apart(...last), ...other);
  };
  overlay.ondblclick = (event) => move(0, 0, 2, event.offsetX, event.offsetY);
  overlay.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    move(0, 0, Math.exp(-pixels / 400), event.offsetX, event.offsetY);
  }, { passive: false });

  const enlarge = () => (document.fullscreenElement ? document.exitFullscreen() : box.requestFullscreen());
  const keys = {
    "+": () => move(0, 0, 2), "=": () => move(0, 0, 2), "-": () => move(0, 0, 0.5), 0: reset,
    ArrowLeft: () => move(60, 0), ArrowRight: () => move(-60, 0),
    ArrowUp: () => move(0, 60), ArrowDown: () => move(0, -60),
  };
  box.onkeydown = (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  };
  const controls = [["+", "Zoom in", keys["+"]], ["−", "Zoom out", keys["-"]], ["⌂", "Whole network", reset]];
  if (document.fullscreenEnabled) controls.push(["⤢", "Full screen", enlarge]);
  for (const [textContent, title, onclick] of controls) {
    make("button", buttons, { textContent, title, ariaLabel: title, onclick });
  }
  new ResizeObserver(draw).observe(box);
}

document.querySelectorAll(".map").forEach(explore);
