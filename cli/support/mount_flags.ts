/** The flags that `mount` and `run` share. */
import { splitOptionList } from "../../fs/options/option_text.ts";
import type { Setting } from "../../fs/options/options.ts";
import { PROFILES } from "../../vm/profiles/all.ts";
import type { Arguments } from "./arguments.ts";

export const MOUNT_SWITCHES = ["--debug"];
export const MOUNT_VALUED = ["-o", "--profile", "--pool", "--backing", "--driver"];

export const OPTIONS_HELP = `  -o KEY=VALUE[,...]   options; it can be repeated, and a later one wins
  --profile NAME       ${Object.keys(PROFILES).join(", ")}
  --pool NAME=SIZE     a typed-memory pool, such as ram=64M or ram/dma=4M:mode=0660:port=isa
  --backing DIR        publish the objects of an existing directory
  --driver NAME        native, fuse-native or, for run, preload
  --debug              print one line a request

Options (default first):
  scope=mount|all                  whether the profile also binds files elsewhere, and anonymous memory
  freeze=off|first-map|grow-only   fix an object's size once it has been mapped
  qshrmemctl=1|0                   at 0, no new shared mapping can write
  size=50%|64M|2GiB                capacity
  reserve=on|off                   on: a resize takes its room, or fails with ENOSPC; off: sparse, as tmpfs
  orphans=keep|reap|reap-exited    remove objects that nobody has had open or mapped for grace=5s
  unlink=anyone|maker              who may remove an object while the program that made it runs
  exempt=GLOB                      names that freeze, orphans and unlink leave alone
  file_mode=0666                   the mode of every new object
  watchdog=10s|off, log=FILE       when a silent server is replaced, and where that is written
  xattr and passthrough (on|off), allow_other, and the options of tmpfs and mount(8)`;

export function settingsFrom({ flags }: Arguments): Setting[] {
  const own = flags.filter(([flag]) => [...MOUNT_SWITCHES, ...MOUNT_VALUED].includes(flag));
  return own.flatMap(([flag, value]): Setting[] => flag === "-o" ? splitOptionList(value) : [[flag.slice(2), value]]);
}
