/**
 * The quotas of a backing directory. Whoever may write a directory can forge or remove the attribute that holds its
 * quota, so the list in the metadata directory comes first. docs/operating.md describes both.
 */
import { attempt } from "../../sys/base/errno.ts";
import { fsync, openAt, readText, withFd, writeAll } from "../../sys/files/io.ts";
import { renameAt } from "../../sys/files/names.ts";
import { fstat, statAt } from "../../sys/files/stat.ts";
import { self } from "../../sys/process/identity.ts";
import { O } from "../../sys/runtime/constants.ts";
import { QUOTA_FILE, readQuota } from "./metadata.ts";

const STICKY = 0o1000;
const OTHERS_WRITE = 0o022;

export interface StoredQuota {
  readonly name: string;
  readonly ino: number;
  readonly birth: number;
  readonly size: number;
  /** How many files it allows. Earlier releases did not keep that. */
  readonly files?: number;
}

function parse(text: string): { root?: string; quotas: StoredQuota[] } {
  try {
    const { root, quotas } = JSON.parse(text);
    return { root, quotas: quotas.filter((quota: StoredQuota) => Number.isSafeInteger(quota.size) && quota.size > 0) };
  } catch {
    return { quotas: [] };
  }
}

export class StoredQuotas {
  readonly #metadata: number;
  /** Tells the directory from a copy of it, in which every inode number is another. */
  readonly #root: string;
  /** Undefined until there is a list. */
  #text: string | undefined;
  #list: ReturnType<typeof parse>;

  constructor(root: number, metadata: number) {
    const { ino, birth } = fstat(root);
    this.#metadata = metadata;
    this.#root = `${ino} ${birth}`;
    this.#text = statAt(metadata, QUOTA_FILE) && (attempt(() => readText(QUOTA_FILE, metadata)) ?? "");
    this.#list = parse(this.#text ?? "");
  }

  /** The quota of a top-level directory. Its size is 0 if there is none. */
  of(fd: number, name: string): Pick<StoredQuota, "size" | "files"> {
    const { ino, birth, uid, mode } = fstat(fd);
    const isCopy = this.#list.root !== this.#root;
    const listed = this.#list.quotas.find((it) => isCopy ? it.name === name : it.ino === ino && it.birth === birth);
    const isUnforgeable = uid === self().uid && (mode & STICKY || !(mode & OTHERS_WRITE));
    if (listed) {
      return {
        size: listed.size,
        files: Number.isSafeInteger(listed.files) && listed.files! > 0 ? listed.files : undefined,
      };
    }
    return { size: this.#text === undefined || isUnforgeable ? readQuota(fd) : 0 };
  }

  save(quotas: StoredQuota[]): void {
    const [list, draft] = [{ root: this.#root, quotas }, `${QUOTA_FILE}.new`];
    const text = `${JSON.stringify(list)}\n`;
    if (text === this.#text) return;
    withFd(openAt(this.#metadata, draft, O.WRONLY | O.CREAT | O.TRUNC, 0o600), (fd) => {
      writeAll(fd, text);
      fsync(fd);
    });
    renameAt(this.#metadata, draft, this.#metadata, QUOTA_FILE);
    this.#text = text;
    this.#list = list;
  }
}
