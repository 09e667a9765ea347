/** Mapping pages of a pool: for a TypedMemory, and for an object that shm_ctl has put in one. */
import { open, withFd } from "../../sys/files/io.ts";
import { MAP, mmap, PROT } from "../../sys/process/memory.ts";
import { O } from "../../sys/runtime/constants.ts";
import { CALL_FILE, CONTROL, TYPED_DIRECTORY } from "../protocol/layout.ts";
import { type Extent, OP } from "../protocol/messages.ts";
import { Area } from "./area.ts";
import { ask, withRoute } from "./questions.ts";

export function openPool(root: string, component: string, readOnly: boolean): number {
  return open(
    `${root}/${CONTROL}/${TYPED_DIRECTORY}/${component}`,
    readOnly ? O.RDONLY : O.RDWR,
  );
}

/** Fills an area with the pages that the server chooses for `fd` at `offset`, and gives it a hold on them. */
export function placePoolPages(root: string, fd: number, offset: number, area: Area): Extent[] {
  const { prot, flags } = Area.request(area.sharing);
  const { hold, secret } = withFd(open(`${root}/${CONTROL}/${CALL_FILE}`, O.RDONLY), (holdFd) => {
    area.hold = mmap(0, 1, PROT.NONE, MAP.PRIVATE, holdFd, 0);
    return ask(holdFd, { op: OP.HOLD });
  });
  const { extents, total } = ask(fd, { op: OP.MAP, prot, flags, offset, length: area.length, hold, secret });
  while (extents.length < total) {
    extents.push(...ask(fd, { op: OP.EXTENTS, firstExtent: extents.length, hold, secret }).extents);
  }
  let at = 0;
  for (const extent of extents) {
    const place = (file: number) =>
      withRoute(
        file,
        ask(file, { op: OP.ROUTE, flags }).via,
        (routed) => area.place(at, extent.length, routed, extent.offset),
      );
    if (extent.file < 0) place(fd);
    else withFd(openPool(root, `#${extent.file}`, area.sharing !== "shared"), place);
    at += extent.length;
  }
  return extents;
}
