import type { Mark } from "../../shm/store/metadata.ts";
import type { Session } from "../../shm/store/session.ts";
import { fieldsOf, LAYOUT } from "../../shm/store/session_layout.ts";
import type { Time } from "../../sys/files/stat.ts";
import type { Owner } from "../../sys/process/identity.ts";
import type { ProcessIdentity } from "../../sys/process/lineage.ts";
import { S } from "../../sys/runtime/constants.ts";
import type { Pool } from "../../vm/pools/pools.ts";
import { NameIndex } from "./name_index.ts";
import type { ObjectRecord } from "./objects.ts";
import { type NodeId, ROOT_ID } from "./requests.ts";

const NODE = fieldsOf("nodes");
const EXTRA = fieldsOf("nodeExtras");
const EXTRAS = LAYOUT.nodeExtras.fields.length;

const MARKS: readonly Mark[] = ["unmapped", "watched", "mapped"];

export interface Link {
  readonly parent: Node;
  readonly name: string;
}

/** What counts against a quota. */
export interface Holdings {
  pages: number;
  names: number;
  attributeBytes: number;
}

const NO_LINKS: Link[] = [];
const MANY_LINKS = 8;
const keyOf = ({ parent, name }: Link) => `${parent.id}/${name}`;

/** A file of the store. Every one has a node, whether the kernel knows of it or not. */
export class Node implements ObjectRecord {
  readonly id: NodeId;
  readonly row: number;
  readonly #session: Session;
  #links: Link[] = NO_LINKS;
  /** Where each is among `links`, for a node that has many. */
  #places: Map<string, number> | undefined = undefined;
  /** Its name in the trash or among the pools, which no program sees. */
  hiddenLink: Link | undefined = undefined;
  /** The name that was last found to give it its tenant. It may have gone since. */
  tenantLink: Link | undefined = undefined;
  /** How many of its other names no `exempt` glob for a last component matches. */
  plainNames = 0;
  readonly children: Map<string, Node> | undefined;
  /** An open descriptor, or -1. */
  fd = -1;
  /** Its open files: all of them, and those of two modes. */
  opens = 0;
  passthroughOpens = 0;
  cachedOpens = 0;
  /** Of its cached opens, those that can write, and those by processes whose mappings /proc does not show. */
  cachedWriters = 0;
  /** The opens whose writes go straight to the backing file. */
  unseenWriters = 0;
  unseenOpens = 0;
  /** The opens that a change to qshrmemctl=0 does not reach. */
  unboundOpens = 0;
  /** The kernel may have some of its pages. */
  mayBeCached = false;
  /** The pages of capacity that it is charged for. */
  pages = 0;
  /** Those that it has or could touch, which is what a quota counts. */
  claimedPages = 0;
  /** What it has added to the `total` of its tenant. */
  counted: Holdings & { total: Holdings } | undefined = undefined;
  /** Freeing its pages could take milliseconds. */
  isLarge = false;
  /** A change of its size that another thread is making. */
  resizing: Promise<unknown> | undefined = undefined;
  /** The last scan of a directory that came upon it. */
  lastScan = 0;
  /** Of a directory with many names. */
  index: NameIndex | undefined = undefined;
  pool: Pool | undefined = undefined;
  /** Of its opens, those that are QNX handles. */
  grants = 0;

  constructor(session: Session, row: number, id: NodeId) {
    this.#session = session;
    this.row = row;
    this.id = id;
    this.children = this.type === S.IFDIR ? new Map() : undefined;
  }

  /** Its names. It has none if it was removed behind the mount's back, or is a removed directory. */
  get links(): readonly Link[] {
    return this.#links;
  }

  /** Whether it has a name that programs see. */
  get isNamed(): boolean {
    return this.#links.length > (this.hiddenLink ? 1 : 0);
  }

  addLink(link: Link): void {
    if (this.#links.length === 0) this.#links = [link];
    else this.#links.push(link);
    if (this.#places) this.#places.set(keyOf(link), this.#links.length - 1);
    else if (this.#links.length > MANY_LINKS) this.#places = new Map(this.#links.map((it, at) => [keyOf(it), at]));
  }

  /** The last name takes its place. */
  removeLink(link: Link): void {
    const links = this.#links;
    const at = this.#places?.get(keyOf(link)) ??
      links.findIndex(({ parent, name }) => parent === link.parent && name === link.name);
    const last = links.pop()!;
    if (at < links.length) links[at] = last;
    this.#places?.set(keyOf(last), at).delete(keyOf(link));
  }

  #get(field: number): number {
    return this.#session.get(this.row + field);
  }

  #extraCell(field: number): number {
    return this.#session.start("nodeExtras") + (this.id - ROOT_ID) * EXTRAS + field;
  }

  /** Call on a new node, whose row may have been another's. A cell that was never used stays without memory. */
  clearExtras(): void {
    for (let cell = this.#extraCell(0), end = cell + EXTRAS; cell < end; cell++) {
      if (this.#session.get(cell) !== 0) this.#session.set(cell, 0);
    }
  }

  #extra(field: number): number {
    return this.#session.get(this.#extraCell(field));
  }

  #setExtra(field: number, value: number): void {
    if (value !== this.#extra(field)) this.#session.set(this.#extraCell(field), value);
  }

  /** The size that it was last refused, or 0 if a resize has succeeded since. */
  get refusedSize(): number {
    return this.#extra(EXTRA.refusedSize);
  }

  set refusedSize(size: number) {
    this.#setExtra(EXTRA.refusedSize, size);
  }

  /** What its extended attributes are charged. */
  get attributeBytes(): number {
    return this.#extra(EXTRA.attributeBytes);
  }

  set attributeBytes(bytes: number) {
    this.#setExtra(EXTRA.attributeBytes, bytes);
  }

  /** The program that made it. A pid of 0 says that none was recorded. */
  get maker(): ProcessIdentity {
    return { pid: this.#extra(EXTRA.makerPid), start: this.#extra(EXTRA.makerStart) };
  }

  set maker({ pid, start }: ProcessIdentity) {
    this.#setExtra(EXTRA.makerPid, pid);
    this.#setExtra(EXTRA.makerStart, start);
  }

  /** For a top-level directory, the bytes that it may hold, or 0. */
  get quota(): number {
    return this.#extra(EXTRA.quota);
  }

  set quota(bytes: number) {
    this.#setExtra(EXTRA.quota, bytes);
  }

  /** How many files its quota allows. It is kept where a regular file has `sizing`. Earlier releases left 0 there. */
  get allowance(): number {
    return this.#extra(EXTRA.sizing);
  }

  set allowance(files: number) {
    this.#setExtra(EXTRA.sizing, files);
  }

  /** The directory whose quota it counts against, or 0. */
  get tenant(): NodeId {
    return this.#extra(EXTRA.tenant);
  }

  set tenant(id: NodeId) {
    this.#setExtra(EXTRA.tenant, id);
  }

  /** For a file that has no name left: its last one matched `exempt`. */
  get wasExempt(): boolean {
    return this.#extra(EXTRA.isExempt) === 1;
  }

  set wasExempt(isExempt: boolean) {
    this.#setExtra(EXTRA.isExempt, Number(isExempt));
  }

  /** It was made under `file_mode`. */
  get hasFixedMode(): boolean {
    return this.#extra(EXTRA.hasFixedMode) === 1;
  }

  set hasFixedMode(isFixed: boolean) {
    this.#setExtra(EXTRA.hasFixedMode, Number(isFixed));
  }

  get isPlaced(): boolean {
    return this.pool?.parts.length === 0;
  }

  has(sizing: number): boolean {
    return (this.#extra(EXTRA.sizing) & sizing) !== 0;
  }

  note(sizing: number): void {
    this.#setExtra(EXTRA.sizing, this.#extra(EXTRA.sizing) | sizing);
  }

  /** Bypasses the undo log. It is for facts about the store, whose changes are not rolled back either. */
  #record(field: number, value: number): void {
    this.#session.cells[this.row + field] = value;
  }

  get ino(): number {
    return this.#get(NODE.ino);
  }

  get birth(): number {
    return this.#get(NODE.birth);
  }

  /** Its inode number has gone to another file. */
  retire(): void {
    this.#record(NODE.ino, 0);
  }

  get type(): number {
    return this.#get(NODE.type);
  }

  /** A program can still have it open, but the server can no longer reach it. */
  get isRemovedDirectory(): boolean {
    return this.children !== undefined && this.links.length === 0 && this.fd < 0;
  }

  /** How many references the kernel holds. */
  get lookups(): number {
    return this.#get(NODE.lookups);
  }

  set lookups(count: number) {
    this.#session.set(this.row + NODE.lookups, count);
  }

  /** What the kernel calls its backing file while it is open in passthrough. */
  get backingId(): number {
    return this.#get(NODE.backingId);
  }

  set backingId(id: number) {
    this.#session.set(this.row + NODE.backingId, id);
  }

  get mark(): Mark {
    return MARKS[this.#get(NODE.mark)]!;
  }

  set mark(mark: Mark) {
    this.#record(NODE.mark, MARKS.indexOf(mark));
  }

  /** Programs have had access to the backing file, so they may map it with nothing open on the mount. */
  get exposed(): boolean {
    return this.#get(NODE.exposed) === 1;
  }

  expose(): void {
    this.#record(NODE.exposed, 1);
  }

  /** Its access time while it is watched. */
  get atime(): Time {
    return { sec: this.#get(NODE.atimeSec), nsec: this.#get(NODE.atimeNsec) };
  }

  set atime({ sec, nsec }: Time) {
    this.#record(NODE.atimeSec, sec);
    this.#record(NODE.atimeNsec, nsec);
  }

  /** Its owner, where the server may not give files away. */
  get owner(): Owner {
    return { uid: this.#get(NODE.uid), gid: this.#get(NODE.gid) };
  }

  set owner({ uid, gid }: Owner) {
    this.#record(NODE.uid, uid);
    this.#record(NODE.gid, gid);
  }
}

/** A node and everything below it, parents first. */
export function* below(top: Node): Generator<Node> {
  const directories = [top];
  yield top;
  for (const directory of directories) {
    for (const node of directory.children?.values() ?? []) {
      yield node;
      if (node.children) directories.push(node);
    }
  }
}
