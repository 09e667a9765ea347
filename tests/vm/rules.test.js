/** The model refuses by each rule of each profile. */
import { deriveProfile, MAP, PROFILES, Vm } from "../../dist/mod.js";
import { casesOf, fixed } from "../support/cases.js";
import { test } from "../support/harness.js";
import { PAGE, scene, SPOT, SYSTEMS } from "../support/model.js";
import { outcome } from "../support/processes.js";

for (const system of SYSTEMS) {
  test(`${system} refuses by each of its rules, with the manual's errno`, async (t) => {
    t.doesNotThrow(() => scene(system).map(), "the call that the cases start from is accepted");
    for (const { key, code, rule, manual, provoke } of casesOf(PROFILES[system])) {
      await t.rejects(provoke((setup) => scene(system, setup)), { name: "Refusal", code, rule, manual }, key);
    }
  });
}

test("a bad argument comes before a mismatch with the object", (t) => {
  for (const system of SYSTEMS) {
    const { map } = scene(system, { object: { kind: "other" }, open: { access: "w" } });
    t.equal(outcome(() => map({ length: 0 })), "EINVAL", system);
  }
  t.equal(outcome(() => scene("cxux").map({ length: PAGE, flags: "private" })), "ENOTSUP");
  t.equal(outcome(() => scene("cxux").map({ length: PAGE, offset: PAGE })), "EINVAL");
  t.equal(outcome(() => scene("ibmi").map({ offset: 9 * PAGE + 1 })), "EINVAL");
});

test("the options' rules hold under every profile", (t) => {
  for (const system of SYSTEMS) {
    const barred = scene(system, { qshrmemctl: 0 });
    t.throws(() => barred.map(), { code: "EACCES", rule: "qshrmemctl" }, system);
    t.throws(() => barred.process.mprotect(barred.map({ prot: "read" }), PAGE, "read|write"), {
      code: "EACCES",
      rule: "qshrmemctl",
    });
  }
  for (
    const [freeze, grow, shrink] of [["off", "ok", "ok"], ["first-map", "EPERM", "EPERM"], ["grow-only", "ok", "EPERM"]]
  ) {
    const { process, fd, map } = scene("linux", { freeze });
    process.ftruncate(fd, 3 * PAGE);
    process.munmap(map(), 2 * PAGE);
    process.ftruncate(fd, 3 * PAGE);
    t.equal(outcome(() => process.write(fd, "x", 4 * PAGE)), grow, `${freeze}: a write past the end`);
    t.equal(outcome(() => process.ftruncate(fd, 9 * PAGE)), grow, `${freeze}: growing`);
    t.equal(outcome(() => process.open("/a", { truncate: true })), shrink, `${freeze}: O_TRUNC`);
  }
});

test("opening typed memory has its own refusals", (t) => {
  const process = new Vm({ pools: [{ name: "ram", size: PAGE }], maxDescriptors: 1 }).spawn();
  t.throws(() => process.openTyped("ram", { tflag: 3 }), { code: "EINVAL", rule: "one-tflag" });
  t.throws(() => process.openTyped("ram", { tflag: 4 }), { code: "EPERM", rule: "allocatable-privilege" });
  t.throws(() => process.openTyped("rom"), { code: "ENOENT" });
  t.throws(() => process.openTyped("r".repeat(256)), { code: "ENAMETOOLONG" });
  t.throws(() => process.ftruncate(process.openTyped("ram"), 0), { code: "EPERM", rule: "pool-size" });
  t.throws(() => process.openTyped("ram"), { code: "EMFILE" });
});

test("a profile can be derived from any other", (t) => {
  const rule = {
    name: "no-fixed",
    errno: "EPERM",
    manual: "ours",
    when: "we say so",
    applies: (call) => (call.flags & MAP.FIXED) !== 0,
  };
  const strict = deriveProfile(PROFILES.darwin, { name: "strict", rules: { mmap: [rule] }, freeze: "grow-only" });
  t.throws(() => scene(strict).map(fixed(SPOT)), { code: "EPERM", rule: "no-fixed", manual: "ours" });
  t.equal(scene("darwin").map(fixed(SPOT)), SPOT, "the base is unchanged");
  t.ok(scene(deriveProfile(PROFILES.cxux, { name: "partial", without: ["mmap/whole-object"] })).map({ length: 1 }));
  t.throws(() => deriveProfile(PROFILES.cxux, { name: "typo", without: ["whole"] }), /no rule named whole/);
  t.throws(() => new Vm({ profile: "vms" }), /no profile "vms"/);
});
