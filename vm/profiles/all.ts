import type { Profile } from "../rules/profile.ts";
import { cxux } from "./cxux.ts";
import { darwin } from "./darwin.ts";
import { freebsd } from "./freebsd.ts";
import { ibmi } from "./ibmi.ts";
import { linux } from "./linux.ts";
import { linux23 } from "./linux_2_3.ts";
import { macos } from "./macos.ts";
import { qnx } from "./qnx.ts";
import { qnx8 } from "./qnx8.ts";
import { riscos } from "./riscos.ts";

/** The name of a built-in profile. */
export type ProfileName = keyof typeof PROFILES;

/** The built-in profiles. */
export const PROFILES = {
  linux,
  cxux,
  ibmi,
  qnx,
  riscos,
  darwin,
  "linux-2.3": linux23,
  macos,
  freebsd,
  qnx8,
} as const;

const squeeze = (name: string) => name.toLowerCase().replace(/[^a-z0-9]/g, "");

/** Finds a profile by its name or title, as people write them: `CX/UX`, `IBM i`. */
export function findProfile(name: string): Profile | undefined {
  return Object.values(PROFILES).find((profile) => [profile.name, profile.title].map(squeeze).includes(squeeze(name)));
}
