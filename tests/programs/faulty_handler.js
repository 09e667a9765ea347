/** Loaded into a server by --import: looking up the name "boom" meets a bug. */
import { Filesystem } from "../../dist/fs/filesystem.js";

const { lookup } = Filesystem.prototype;
Filesystem.prototype.lookup = function (place) {
  if (place.name === "boom") throw new TypeError("a planted bug");
  return lookup.call(this, place);
};
