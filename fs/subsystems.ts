import { type Session, Table } from "../shm/store/session.ts";
import { CacheGuard } from "./guards/cache_guard.ts";
import { Flocks } from "./guards/flocks.ts";
import { Makers } from "./guards/makers.ts";
import { MapWatch } from "./guards/map_watch.ts";
import { Reaper } from "./guards/reaper.ts";
import { Acls } from "./operations/acls.ts";
import { Attributes } from "./operations/attributes.ts";
import { Content } from "./operations/content.ts";
import { ExtendedAttributes } from "./operations/extended_attributes.ts";
import { Namespace } from "./operations/namespace.ts";
import { OpenFiles } from "./operations/open_files.ts";
import { Quotas } from "./operations/quotas.ts";
import { LiveOptions } from "./options/live_options.ts";
import { Holds } from "./pools/holds.ts";
import { MountedPools } from "./pools/mounted_pools.ts";
import { Counters } from "./state/counters.ts";
import { Exits } from "./state/exits.ts";
import { Grants, type Keeper } from "./state/grants.ts";
import type { Kernel } from "./state/kernel.ts";
import type { Node } from "./state/node.ts";
import type { Caller } from "./state/requests.ts";
import type { ServerConfig } from "./state/server_config.ts";
import { Space } from "./state/space.ts";
import { Volume } from "./state/volume.ts";

/** Each directory above a file costs `isListable` a system call. */
const DEEPEST_LISTABLE = 64;

/** A grant counts as an open of its node. */
function keeperOf({ tree, lifetimes }: Volume): Keeper {
  const count = (node: Node, step: number) => {
    node.opens += step;
    node.grants += step;
  };
  return {
    keep: (id) => count(tree.get(id), 1),
    letGo(id) {
      count(tree.get(id), -1);
      lifetimes.collect(tree.get(id));
    },
  };
}

/** The subsystems of a filesystem, wired together, with whatever state an earlier server left in the session. */
export class Subsystems {
  readonly counters: Counters;
  readonly liveOptions: LiveOptions;
  readonly volume: Volume;
  readonly grants: Grants;
  readonly space: Space;
  readonly quotas: Quotas;
  readonly watch: MapWatch;
  readonly pools: MountedPools;
  readonly cacheGuard: CacheGuard;
  readonly holds: Holds;
  readonly openFiles: OpenFiles;
  readonly content: Content;
  readonly attributes: Attributes;
  readonly makers: Makers;
  readonly namespace: Namespace;
  readonly extendedAttributes: ExtendedAttributes;
  readonly acls: Acls;
  readonly flocks: Flocks;
  readonly reaper: Reaper;

  constructor(config: ServerConfig, session: Session, kernel: Kernel) {
    this.counters = new Counters(session);
    this.counters.count("starts");
    this.liveOptions = new LiveOptions(session, config.options, (options) => {
      this.reaper.check(options);
      this.space.resize(options.size);
      this.volume.board.show(options);
    });
    const volume = this.volume = new Volume(config, session, kernel);
    this.grants = new Grants(new Table(session, "grants", "handles"), keeperOf(volume), new Exits(kernel));
    this.space = new Space(volume);
    this.quotas = new Quotas(volume, this.space);
    this.watch = new MapWatch(volume);
    this.pools = new MountedPools(volume);
    this.cacheGuard = new CacheGuard(volume, this.watch, this.pools);
    this.holds = new Holds(new Table(session, "holds", "runs of pool pages"), {
      hold: (id) => volume.handles.find(id),
      object: (id) => volume.tree.find(id),
    }, volume.board);
    volume.lifetimes.whenUnused = (node) => this.holds.unplace(node);
    this.openFiles = new OpenFiles(volume, this.watch, (node) => this.pools.mappableAs(node));
    this.content = new Content(volume, this.space, this.watch);
    this.attributes = new Attributes(volume, this.content, this.watch);
    this.makers = new Makers(volume);
    this.namespace = new Namespace(volume, this.space, this.quotas, this.makers);
    this.extendedAttributes = new ExtendedAttributes(volume, this.space);
    this.acls = new Acls(volume, this.extendedAttributes);
    this.flocks = new Flocks(volume);
    this.reaper = new Reaper(volume, this.counters, this.makers);
    if (volume.isNew) this.reaper.check(config.options);
    for (const handle of volume.handles.all()) {
      const node = volume.tree.find(handle.node);
      if (node) this.openFiles.restore(node, handle);
    }
    volume.finishLoading();
  }

  /** Root, or the user who mounted. */
  isPrivileged(caller: Caller): boolean {
    return caller.uid === 0 || caller.uid === this.volume.owners.server.uid;
  }

  /** Whether `caller` could surely find `node` by listing directories. Groups are not known, and count for nothing. */
  isListable(node: Node, caller: Caller): boolean {
    if (this.isPrivileged(caller)) return true;
    const { tree, owners: { areRecorded: recordsOwners } } = this.volume;
    for (let at = node.links[0]?.parent, depth = 0; at; at = at.links[0]?.parent) {
      if (++depth > DEEPEST_LISTABLE) return false;
      const stat = tree.stat(at);
      const isOwner = (recordsOwners ? at.owner : stat).uid === caller.uid;
      const needed = isOwner ? 0o500 : 0o055;
      if ((stat.mode & needed) !== needed) return false;
    }
    return true;
  }
}
