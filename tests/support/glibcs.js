/** Other releases of glibc, from Debian, for the tests of the preload library. */
import * as fs from "node:fs";
import { inNamespace } from "./mounts.js";
import { MMAPFS, output, quoted, ROOT, scratch } from "./processes.js";

/** Debian's release for each: the oldest glibc that is supported, and the newest. */
export const GLIBCS = { "2.31": "bullseye", "2.41": "trixie" };
const PACKAGES = "libc6 libc6-dev linux-libc-dev libgcc-s1 libstdc++6";
const TRIPLET = `${process.arch === "x64" ? "x86_64" : "aarch64"}-linux-gnu`;

/** Where this machine gets the packages of its own release. */
export async function debianSource() {
  const release = /^VERSION_CODENAME=(.*)/m.exec(fs.readFileSync("/etc/os-release", "utf8"))[1];
  const list = "apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)'";
  const [, source] = new RegExp(`^${release} (.*)`, "m").exec(await output(["sh", "-c", list]));
  return { release, source };
}

/** apt gets sources and state of its own, so nothing is installed. Links are made to stay inside the directory. */
const UNPACK = `cd "$1"; mkdir -p lists/partial cache/archives/partial "$0.new"; : >status
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $2 $3 main" >sources
  apt="apt-get -qq -o Dir::Etc::SourceList=$PWD/sources -o Dir::Etc::SourceParts=$PWD/cache -o Dir::Cache=$PWD/cache
    -o Dir::State::Lists=$PWD/lists -o Dir::State::Status=$PWD/status -o APT::Sandbox::User=root"
  $apt update --error-on=any; $apt $4
  for package in $(find . -name '*.deb'); do dpkg -x "$package" "$0.new"; done
  cd "$0.new"
  for name in bin lib lib64; do [ -e $name ] || ln -s usr/$name $name; done
  find . -type l -lname '/*' | while read -r link; do ln -sfnr ".$(readlink "$link")" "$link"; done
  mv "$0.new" "$0"`;

async function unpacked(name, version, aptCommand) {
  const root = `${ROOT}/.tools/${name}-${version}`;
  if (fs.existsSync(root)) return root;
  console.error(`mmapfs: downloading ${name} ${version} (first use only)`);
  await output(["sh", "-ec", UNPACK, root, scratch(), (await debianSource()).source, GLIBCS[version], aptCommand]);
  return root;
}

/** The root of a Debian image that has that glibc, a shell and Python, and no compiler or Node. */
export const pythonImage = (version) =>
  unpacked("python-on-glibc", version, "install --download-only --no-install-recommends -y dash coreutils python3");

/**
 * A prefix for a test file. After it, `cc` builds programs that run on that glibc, and the preload library has been built
 * for it. MMAPFS_TESTS_GLIBC is its version, and `with-glibc` runs any other program on it.
 */
export async function onGlibc(version) {
  const [root, bin, cache] = [await unpacked("glibc", version, `download ${PACKAGES}`), scratch(), scratch()];
  const libraries = [`${root}/lib/${TRIPLET}`, `${root}/usr/lib/${TRIPLET}`];
  const loader = `${libraries[0]}/${fs.readdirSync(libraries[0]).find((name) => name.startsWith("ld-linux"))}`;
  const words = (...all) => all.map(quoted).join(" ");
  const cc = await output(["sh", "-c", "command -v cc"]);
  const forAll = [`--sysroot=${root}`, ...libraries.flatMap((path) => [`-B${path}`, `-L${path}`])];
  const forPrograms = [`-Wl,--dynamic-linker=${loader}`, `-Wl,--disable-new-dtags,-rpath,${libraries.join(":")}`];
  // A static program does not load the library, and the compiler's own static parts need the machine's glibc.
  const compiler = `case " $* " in *" -static "*) exec ${cc} "$@" ;; *" -shared "*) ;;
    *) set -- "$@" ${words(...forPrograms)} -lrt -lpthread -ldl ;; esac
    exec ${cc} ${words(...forAll)} "$@"`;
  const starter = `exec ${words(loader, "--library-path", libraries.join(":"))} "$@"`;
  for (const [name, script] of [["cc", compiler], ["with-glibc", starter]]) {
    fs.writeFileSync(`${bin}/${name}`, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  }
  const prefix = inNamespace(
    `mount --bind ${cache} /var/cache/mmapfs; export PATH=${bin}:$PATH MMAPFS_TESTS_GLIBC=${version}`,
  );
  await output([...prefix, MMAPFS, "cflags"], { env: { XDG_CACHE_HOME: "/var/cache" } });
  return prefix;
}
