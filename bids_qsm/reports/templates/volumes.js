"use strict";
// Unpacks what reports/viewer.py stored. Every volume becomes one array, with x running fastest.

async function decodePicture(source, { shape: [width, height, count], columns }) {
  const picture = new Image();
  picture.src = source;
  await picture.decode();
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const codes = new Uint8Array(width * height * count);
  for (let z = 0; z < count; z++) {
    context.drawImage(picture, -(z % columns) * width, -Math.floor(z / columns) * height);
    const pixels = context.getImageData(0, 0, width, height).data;
    for (let i = 0; i < width * height; i++) codes[z * width * height + i] = pixels[4 * i];
  }
  return codes;
}

async function decodeLabels(atlas, scan) {
  const [low, high] = await Promise.all(atlas.pictures.map((source) => decodePicture(source, scan)));
  return high ? Uint16Array.from(low, (code, i) => code + 256 * high[i]) : low;
}

async function decodeMasks(scan) {
  const codes = await decodePicture(scan.masks, scan);
  return { masks: codes.map((code) => Math.min(code, 2)), sides: codes };
}

// NaN where there is no map.
async function decodeLayer(layer, scan, masks) {
  const values = new Float32Array(masks.length).fill(NaN);
  if (layer.picture) {
    const codes = await decodePicture(layer.picture, scan);
    for (let at = 0; at < masks.length; at++) {
      if (masks[at] === 2 || !layer.masked) values[at] = layer.values[codes[at]];
    }
    return values;
  }
  const packed = new Blob([bytesOf(layer.packed)]).stream();
  const unpacked = new Response(packed.pipeThrough(new DecompressionStream("deflate")));
  const bytes = new Uint8Array(await unpacked.arrayBuffer());
  const count = bytes.length / 4;
  for (let at = 0, i = 0, number = 0; at < masks.length; at++) {
    if (masks[at] < 2) continue;
    const step = bytes[i] | (bytes[i + count] << 8) | (bytes[i + 2 * count] << 16) | (bytes[i + 3 * count] << 24);
    number += (step >>> 1) ^ -(step & 1);
    values[at] = number * layer.step;
    i++;
  }
  return values;
}
