import type { Profile } from "./profile.ts";
import { cxux } from "./profiles/cxux.ts";
import { darwin } from "./profiles/darwin.ts";
import { ibmi } from "./profiles/ibmi.ts";
import { linux } from "./profiles/linux.ts";
import { linux23 } from "./profiles/linux_2_3.ts";
import { qnx } from "./profiles/qnx.ts";
import { riscos } from "./profiles/riscos.ts";

/** The name of a built-in profile. */
export type ProfileName = "linux" | "cxux" | "ibmi" | "qnx" | "riscos" | "darwin" | "linux-2.3";

/** The built-in profiles. */
export const PROFILES: Readonly<Record<ProfileName, Profile>> = {
  linux,
  cxux,
  ibmi,
  qnx,
  riscos,
  darwin,
  "linux-2.3": linux23,
};

const squeeze = (name: string) => name.toLowerCase().replace(/[^a-z0-9]/g, "");

/** Finds a profile by its name or title, as people write them: `CX/UX`, `IBM i`. */
export function findProfile(name: string): Profile | undefined {
  return Object.values(PROFILES).find((profile) => [profile.name, profile.title].map(squeeze).includes(squeeze(name)));
}
