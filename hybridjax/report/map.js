// The map of an atlas. `atlases/explorable.py` writes its data. Users' text is only ever set as text.
"use strict";

const byId = (id) => document.getElementById(id);
const TYPES = { f8: Float64Array, f4: Float32Array, i4: Int32Array, u1: Uint8Array };
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const BREAKS_A_CONSTRAINT = 1;
const IN_DOUBT = 2;
const [BLUE, ORANGE, INK, GREY] = ["#0072B2", "#E69F00", "#333333", "#dddddd"];

async function unpacked({ type, bytes }) {
  const packed = Uint8Array.from(atob(bytes), (character) => character.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new TYPES[type](await new Response(stream).arrayBuffer());
}

function shown(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const whole = Math.abs(value) >= 10 ** digits;
  return value.toLocaleString("en", whole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

// Enough digits to tell the two ends of a cell apart.
function digitsFor(lower, upper) {
  const size = Math.max(Math.abs(lower), Math.abs(upper)) / (upper - lower);
  return Math.min(Math.max(Math.ceil(Math.log10(size)) + 2, 4), 15);
}

function colourOf(share) {
  const position = Math.min(Math.max(share, 0), 1) * (VIRIDIS.length - 1);
  const first = Math.min(Math.floor(position), VIRIDIS.length - 2);
  const mixed = VIRIDIS[first].map((part, at) => part + (position - first) * (VIRIDIS[first + 1][at] - part));
  return `rgb(${mixed.map(Math.round)})`;
}

// From values to pixels and back. A range of more than two decades may be logarithmic.
function scale([lower, upper], from, to, mayBeLogarithmic) {
  const isLogarithmic = mayBeLogarithmic && lower > 0 && upper > 100 * lower;
  const [forth, back] = isLogarithmic ? [Math.log10, (power) => 10 ** power] : [Number, Number];
  const [first, length] = [forth(lower), forth(upper) - forth(lower) || 1];
  const rough = length / 6;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(unit * [1, 2, 5, 10].find((times) => times * unit >= rough), isLogarithmic ? 1 : 0);
  const ticks = [];
  for (let count = Math.ceil(first / step - 1e-9); count * step <= first + length * (1 + 1e-9); count++) {
    ticks.push(back(count * step) + 0);
  }
  return {
    ticks,
    pixel: (value) => from + ((forth(value) - first) / length) * (to - from),
    value: (pixel) => back(first + ((pixel - from) / (to - from)) * length),
  };
}

function cleared(canvas, height) {
  canvas.style.height = `${height}px`;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

function write(pen, text, x, y, align = "center", angle = 0) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(angle);
  pen.fillStyle = INK;
  pen.textAlign = align;
  pen.fillText(text, 0, 0);
  pen.restore();
}

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

class AtlasMap {
  constructor(data, arrays) {
    Object.assign(this, data, arrays);
    this.count = this.flags.length;
    this.storyOf = new Map(Array.from(this.told, (cell, story) => [cell, story]));
    this.addControls();
    this.select(this.centreOf(this.marks.best));
    addEventListener("resize", () => this.select(this.point));
  }

  ends(cell, key) {
    return [this.lower[key * this.count + cell], this.upper[key * this.count + cell]];
  }

  valueOf(cell, measure = Number(byId("colour").value)) {
    return this.values[measure * this.count + cell];
  }

  centreOf(cell) {
    return this.keys.map((_, key) => this.ends(cell, key).reduce((lower, upper) => (lower + upper) / 2));
  }

  holds(cell, key, value) {
    const at = key * this.count + cell;
    const upper = this.upper[at];
    return this.lower[at] <= value && (value < upper || (value === upper && upper === this.keys[key].range[1]));
  }

  cellAt(point) {
    for (let cell = 0; cell < this.count; cell++) {
      if (point.every((value, key) => this.holds(cell, key, value))) return cell;
    }
    return null;
  }

  // The keys across and up. With one key, the height is the measure.
  get axes() {
    const [across, up] = ["across", "up"].map((id) => Number(byId(id).value));
    return across === up ? [across] : [across, up];
  }

  addControls() {
    const labels = this.keys.map((key) => key.label);
    const lists = { colour: [this.measures, this.goal], across: [labels, 0], up: [labels, Math.min(1, labels.length - 1)] };
    for (const [id, [names, chosen]] of Object.entries(lists)) {
      names.forEach((name, at) => byId(id).add(new Option(name, at, false, at === chosen)));
      byId(id).onchange = () => this.select(this.point);
    }
    document.querySelectorAll("#atlas .axis").forEach((label) => (label.hidden = labels.length <= 2));
    for (const [name, cell] of Object.entries(this.marks)) {
      byId(name).onclick = () => this.select(this.centreOf(cell));
    }
    this.fields = this.keys.map(({ label, key, range: [min, max] }) => {
      const holder = element(byId("point"), "label", { textContent: `${label} `, title: key });
      const onchange = () => this.select(this.fields.map((field) => field.valueAsNumber));
      return element(holder, "input", { type: "number", step: "any", min, max, onchange });
    });
    const canvas = byId("cells");
    canvas.onpointermove = (event) => this.describe(this.cellAt(this.pointAt(event)) ?? this.selected);
    canvas.onpointerleave = () => this.describe(this.selected);
    canvas.onclick = (event) => this.cellAt(this.pointAt(event)) !== null && this.select(this.pointAt(event));
  }

  pointAt(event) {
    const point = [...this.point];
    const pixels = [event.offsetX, event.offsetY];
    this.axes.forEach((key, axis) => (point[key] = this.scales[axis].value(pixels[axis])));
    return point;
  }

  select(point) {
    this.point = point;
    this.selected = this.cellAt(point);
    if (this.selected !== null) {
      const digits = point.map((_, key) => digitsFor(...this.ends(this.selected, key)));
      this.fields.forEach((field, key) => (field.value = Number(point[key].toPrecision(digits[key]))));
    }
    this.drawMap();
    this.describe(this.selected);
    this.drawStory();
  }

  describe(cell) {
    const table = byId("readout");
    table.replaceChildren();
    table.dataset.cell = cell ?? "";
    const addRow = (name, text) => {
      const row = element(table, "tr");
      element(row, "th", { textContent: name });
      element(row, "td", { textContent: text, className: "number" });
    };
    if (cell === null) return addRow("No cell of the map is there.", "");
    this.keys.forEach(({ label }, key) => {
      const ends = this.ends(cell, key);
      addRow(label, ends.map((end) => shown(end, digitsFor(...ends))).join(" to "));
    });
    this.measures.forEach((name, measure) => addRow(name, shown(this.valueOf(cell, measure))));
    if (this.flags[cell] & BREAKS_A_CONSTRAINT) addRow("It breaks a constraint.", "");
    if (this.flags[cell] & IN_DOUBT) addRow("The solver is not sure of it.", "");
  }

  drawMap() {
    const canvas = byId("cells");
    const pen = cleared(canvas, 430);
    const [left, right, top, bottom] = [72, canvas.clientWidth - 16, 46, 386];
    const [across, up] = this.axes;
    const isInSlice = (cell) => this.point.every((value, key) => key === across || key === up || this.holds(cell, key, value));
    const cells = Array.from(this.flags.keys()).filter((cell) => isInSlice(cell) && Number.isFinite(this.valueOf(cell)));
    const feasible = cells.filter((cell) => !(this.flags[cell] & BREAKS_A_CONSTRAINT));
    const rangeOver = (some) =>
      some.reduce(([least, most], cell) => [Math.min(least, this.valueOf(cell)), Math.max(most, this.valueOf(cell))], [Infinity, -Infinity]);
    const [least, most] = rangeOver(feasible.length ? feasible : cells);
    const heights = rangeOver(cells).map((end, side) => (side ? Math.max(end, 0) : Math.min(end, 0)));
    const x = scale(this.keys[across].range, left, right, true);
    const y = up === undefined ? scale(heights, bottom, top) : scale(this.keys[up].range, bottom, top, true);
    this.scales = [x, y];
    const corners = (cell) => {
      const vertical = up === undefined ? [0, this.valueOf(cell)] : this.ends(cell, up);
      return [...this.ends(cell, across).map(x.pixel), ...vertical.map(y.pixel)];
    };

    // Edges fall on whole pixels, or each cell would have a pale outline.
    const snapped = (pixel) => Math.round(pixel * devicePixelRatio) / devicePixelRatio;
    for (const cell of cells) {
      const [x0, x1, y0, y1] = corners(cell).map(snapped);
      const isGrey = feasible.length && this.flags[cell] & BREAKS_A_CONSTRAINT;
      pen.fillStyle = isGrey ? GREY : colourOf((this.valueOf(cell) - least) / (most - least || 1));
      pen.fillRect(x0, y1, x1 - x0, y0 - y1);
    }
    if (this.selected !== null) {
      const [x0, x1, y0, y1] = corners(this.selected);
      Object.assign(pen, { strokeStyle: "#ff3030", lineWidth: 2 });
      pen.strokeRect(x0 - 1, y1 - 1, x1 - x0 + 2, y0 - y1 + 2);
    }
    for (const [name, sign, colour] of [["roomiest", "●", "#ffffff"], ["best", "★", ORANGE]]) {
      if (!isInSlice(this.marks[name])) continue;
      const [x0, x1, y0, y1] = corners(this.marks[name]);
      const place = [(x0 + x1) / 2, up === undefined ? y1 : (y0 + y1) / 2];
      pen.save();
      Object.assign(pen, { font: "18px sans-serif", textAlign: "center", fillStyle: colour, strokeStyle: INK, lineWidth: 2 });
      pen.strokeText(sign, ...place);
      pen.fillText(sign, ...place);
      pen.restore();
    }

    const measure = this.measures[byId("colour").value];
    x.ticks.forEach((tick) => write(pen, shown(tick), x.pixel(tick), bottom + 12));
    y.ticks.forEach((tick) => write(pen, shown(tick), left - 6, y.pixel(tick), "right"));
    write(pen, this.keys[across].label, (left + right) / 2, bottom + 33);
    write(pen, up === undefined ? measure : this.keys[up].label, 10, (top + bottom) / 2, "center", -Math.PI / 2);
    for (let step = 0; step < 160; step++) {
      pen.fillStyle = colourOf(step / 159);
      pen.fillRect(left + step, 22, 1.5, 10);
    }
    write(pen, shown(least), left, 12, "left");
    write(pen, shown(most), left + 160, 12, "right");
    write(pen, measure, left + 170, 12, "left");
    if (feasible.length && feasible.length < cells.length) write(pen, "Grey breaks a constraint", left + 170, 28, "left");
  }

  curveOf(story) {
    const count = this.times.length;
    return Array.from(this.infected.subarray(story * count, (story + 1) * count), (byte) => (byte / 255) * this.peaks[story]);
  }

  drawStory() {
    const canvas = byId("story");
    const story = this.storyOf.get(this.selected);
    canvas.hidden = story === undefined;
    const missing = this.selected === null ? "" : "This cell is too small for the page to hold its curve. Simulate these thresholds.";
    byId("remark").textContent = canvas.hidden
      ? missing
      : "The selected cell is blue, and the best is dashed. A bar shows when a rule is on, and is paler if only in some regions or for part of a step.";
    if (canvas.hidden) return;

    const [left, top, bottom, rowHeight] = [96, 10, 190, 20];
    const last = bottom + 8 + rowHeight * this.rules.length;
    const pen = cleared(canvas, last + 40);
    const right = canvas.clientWidth - 36;
    const [own, best] = [story, this.storyOf.get(this.marks.best)].map((one) => this.curveOf(one));
    canvas.dataset.peak = Math.max(...own);
    const x = scale([this.times[0], this.times.at(-1)], left, right);
    const y = scale([0, Math.max(...own, ...best)], bottom, top);
    for (const tick of y.ticks) {
      pen.fillStyle = "#eeeeee";
      pen.fillRect(left, y.pixel(tick), right - left, 1);
      write(pen, shown(tick), left - 6, y.pixel(tick), "right");
    }
    for (const [curve, strokeStyle, dashes] of [[best, "#777777", [5, 4]], [own, BLUE, []]]) {
      Object.assign(pen, { strokeStyle, lineWidth: 2 }).setLineDash(dashes);
      pen.beginPath();
      curve.forEach((people, at) => pen.lineTo(x.pixel(this.times[at]), y.pixel(people)));
      pen.stroke();
    }
    const intervals = this.times.length - 1;
    this.rules.forEach((name, rule) => {
      const row = bottom + 8 + rule * rowHeight;
      write(pen, name, left - 6, row + 7, "right");
      for (let at = 0; at < intervals; at++) {
        const level = this.on[(rule * this.told.length + story) * intervals + at] / 15;
        const [from, to] = [at, at + 1].map((end) => Math.round(x.pixel(this.times[end])));
        pen.fillStyle = level ? `rgba(213, 94, 0, ${0.15 + 0.85 * level})` : "#f3f3f3";
        pen.fillRect(from, row, to - from, 14);
      }
    });
    write(pen, "Infected (people)", 10, (top + bottom) / 2, "center", -Math.PI / 2);
    if (this.dates) {
      const step = Math.ceil(intervals / Math.max((right - left) / 130, 1));
      for (let at = 0; at <= intervals; at += step) write(pen, this.dates[at], x.pixel(this.times[at]), last + 8);
    } else {
      x.ticks.forEach((tick) => write(pen, shown(tick), x.pixel(tick), last + 8));
      write(pen, this.unit ? `Time (${this.unit})` : "Time", (left + right) / 2, last + 28);
    }
  }
}

(async () => {
  const data = JSON.parse(byId("map-data").textContent);
  const arrays = {};
  for (const [name, packed] of Object.entries(data.arrays)) arrays[name] = await unpacked(packed);
  new AtlasMap(data, arrays);
})();
