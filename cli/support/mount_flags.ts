/** The flags that `mount` and `run` share. */
import { splitOptionList } from "../../fs/options/option_text.ts";
import { type Options, resolveOptions, type Setting } from "../../fs/options/options.ts";
import type { Arguments } from "./arguments.ts";

export const MOUNT_SWITCHES = ["--debug"];
export const MOUNT_VALUED = ["-o", "--profile", "--pool", "--backing", "--driver"];

export const OPTIONS_HELP = `  -o KEY=VALUE[,...]   options; it can be repeated, and a later one wins
  --profile NAME       linux, cxux, ibmi, qnx, riscos, darwin or linux-2.3
  --pool NAME=SIZE     a typed-memory pool, such as ram=64M or ram/dma=4M:mode=0660:port=isa
  --backing DIR        publish the objects of an existing directory
  --driver NAME        native or fuse-native
  --debug              print one line a request

Options (default first):
  freeze=off|first-map|grow-only   fix an object's size once it has been mapped
  qshrmemctl=1|0                   at 0, no new shared mapping can write
  size=50%|64M|2GiB                capacity
  reserve=on|off                   on: a resize fails with ENOSPC, and a store never with SIGBUS
  orphans=keep|reap, grace=5s      remove objects that nobody has open or mapped
  nr_inodes, mode, uid, gid, ro, noexec, allow_other, passthrough=on|off, direct=on|off`;

export function optionsFrom({ flags }: Arguments): Options {
  const settings = flags.filter(([flag]) => [...MOUNT_SWITCHES, ...MOUNT_VALUED].includes(flag));
  return resolveOptions(
    settings.flatMap(([flag, value]): Setting[] => flag === "-o" ? splitOptionList(value) : [[flag.slice(2), value]]),
  );
}
