import { type Reply, socketName, VIA } from "../../shm/protocol/messages.ts";
import { SystemError } from "../../sys/base/errno.ts";
import { withFd } from "../../sys/files/io.ts";
import { datagramSocket, sendDescriptor } from "../../sys/files/sockets.ts";
import { O } from "../../sys/runtime/constants.ts";
import { barsWriting } from "../../vm/rules/policy.ts";
import type { OpenFiles } from "../operations/open_files.ts";
import type { Handle } from "../state/handles.ts";
import type { Node } from "../state/node.ts";
import { IO_MODE } from "../state/requests.ts";
import type { Volume } from "../state/volume.ts";

/** A smaller object is quick enough through the page cache, where programs without a client library can map it too. */
export const DIRECT_FROM_BYTES = 2 ** 20;

/**
 * Tells a client library which descriptor to map, so that the kernel allows exactly what the rules do, and every mapping of
 * an object shows the same pages. With a `socket` token, a backing file is sent there.
 */
export function route(
  volume: Volume,
  openFiles: OpenFiles,
  node: Node,
  handle: Handle,
  shared: boolean,
  socket: bigint,
): Reply {
  const barred = barsWriting({ sharesFile: shared, writable: handle.writable, qshrmemctl: volume.options.qshrmemctl });
  const writes = shared && handle.writable && !barred;
  const stat = openFiles.mapsDirectly && node.cachedOpens === 0 ? volume.tree.stat(node) : undefined;
  if (stat && (stat.size >= DIRECT_FROM_BYTES || openFiles.isMappedDirectly(node))) {
    if (!handle.readable) throw new SystemError("EACCES", "the descriptor is not open for reading");
    if (socket === 0n) return { via: VIA.NEEDS_SOCKET };
    node.expose();
    withFd(volume.backingFiles.separate(node, writes ? O.RDWR : O.RDONLY), (fd) => {
      withFd(datagramSocket(), (sender) => sendDescriptor(sender, socketName(socket), fd));
    });
    return { via: VIA.RECEIVE, device: stat.dev, ino: stat.ino };
  }
  const unmappable = handle.mode === IO_MODE.UNCACHED && (shared || node.passthroughOpens > 0);
  if (unmappable || (barred && handle.writable)) return { via: writes ? VIA.REOPEN_WRITE : VIA.REOPEN_READ };
  return { via: VIA.SELF };
}
