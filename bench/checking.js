/** What `mmapfs check` costs the program that it watches. */
import { compile, MMAPFS, output, PYTHON, scratch } from "../tests/support/processes.js";
import { clientOn } from "./subjects.js";
import { digits, interleave, printTable, ratioCell, ratioOf, target, time } from "./support.js";

export async function benchCheck() {
  // The client names /dev/shm, which is a finding for every default target.
  const prefix = [MMAPFS, "check", "--target", "linux", "--output", `${scratch()}/report`, "--"];
  const rows = [];
  for (
    const [name, work] of [["anonymous memory", "map-anonymous"], ["a file", "map-file"], ["an object", "map-object"]]
  ) {
    const medians = await interleave({
      bare: () => clientOn("/dev/shm")(work),
      checked: () => clientOn("/dev/shm", { prefix })(work),
    }, 11);
    rows.push([name, time(medians.bare), ratioCell(medians, "checked", "bare")]);
    target(`mmap and munmap of ${name} under check`, ratioOf(medians, "checked", "bare"), 1.5);
  }
  printTable("A loop of mmap and munmap under check", ["of", "unchecked", "ratio"], rows);

  // The most memory that the command, or the program, ever has.
  const peak =
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); " +
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)";
  const peakAfter = async (calls) =>
    Number(
      await output([PYTHON, "-c", peak, ...prefix, await compile("bench/client.c"), "map-many", "/dev/shm", calls]),
    );
  const { few, many } = await interleave({ few: () => peakAfter(1000), many: () => peakAfter(1_000_000) }, 7);
  console.log(
    `\nPeak memory: ${digits(few / 1024)} MiB after 1,000 pairs, and ${digits(many / 1024)} after a million.`,
  );
  target("check's memory after a million pairs, to a thousand", many / few, 1.05);
}
