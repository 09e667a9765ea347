/** Loaded into a server by --import: looking up "boom" meets a bug, "fatal" ends the server, and "spin" hangs it. */
import { Filesystem } from "../../dist/fs/filesystem.js";

const { lookup } = Filesystem.prototype;
Filesystem.prototype.lookup = function (place) {
  if (place.name === "boom") throw new TypeError("a planted bug");
  if (place.name === "fatal") process.abort();
  while (place.name === "spin") continue;
  return lookup.call(this, place);
};
