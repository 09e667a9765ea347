/** The chart of docs/performance.md: time against tmpfs, on a logarithmic scale. */
import { digits } from "./support.js";

const SERIES = {
  "mmapfs": ["mmapfs, as root", "#1a66c2"],
  "no root": ["mmapfs, without root", "#7fb2e8"],
  "bindfs": ["bindfs (C, libfuse)", "#a0a0a0"],
};
const [WIDTH, LEFT, TOP, BAR, GAP] = [760, 215, 62, 13, 13];
const [LOWEST, HIGHEST] = [0.5, 500];

const x = (ratio) =>
  Math.round(
    LEFT +
      (WIDTH - LEFT - 20) * Math.log(Math.min(HIGHEST, Math.max(LOWEST, ratio)) / LOWEST) / Math.log(HIGHEST / LOWEST),
  );
const text = (left, top, content, extra = "") => `<text x="${left}" y="${top}"${extra}>${content}</text>`;
const box = (left, top, width, height, fill) =>
  `<rect x="${left}" y="${top}" width="${width}" height="${height}" fill="${fill}"/>`;

export function drawChart(ratios) {
  const step = Object.keys(SERIES).length * BAR + GAP;
  const bottom = TOP + Object.keys(ratios).length * step;
  const legend = Object.values(SERIES).flatMap((
    [name, fill],
    index,
  ) => [box(LEFT + index * 170, 34, 11, 11, fill), text(LEFT + 16 + index * 170, 44, name)]);
  const grid = [1, 10, 100].flatMap((ratio) => [
    box(x(ratio), TOP - 6, 1, bottom - TOP, ratio === 1 ? "#222" : "#ddd"),
    text(x(ratio), bottom + 10, ratio === 1 ? "tmpfs" : `${ratio}×`, ' text-anchor="middle"'),
  ]);
  const bars = Object.entries(ratios).flatMap(([work, bySubject], row) => [
    text(LEFT - 10, TOP + row * step + 1.5 * BAR + 4, work, ' text-anchor="end"'),
    ...Object.entries(SERIES).flatMap(([name, [, fill]], index) => {
      const [ratio, top] = [bySubject[name], TOP + row * step + index * BAR];
      const [left, right] = [Math.min(x(1), x(ratio)), Math.max(x(1), x(ratio))];
      return [
        box(left, top, Math.max(2, right - left), BAR - 2, fill),
        text(right + 6, top + BAR - 3, digits(ratio), ' font-size="11"'),
      ];
    }),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${
      bottom + 22
    }" font-family="sans-serif" font-size="12" fill="#222">`,
    box(0, 0, WIDTH, bottom + 22, "#fff"),
    text(LEFT, 20, "Time as a ratio to tmpfs (logarithmic axis; left is faster)", ' font-size="14" font-weight="bold"'),
    ...legend,
    ...grid,
    ...bars,
    "</svg>\n",
  ].join("\n");
}
