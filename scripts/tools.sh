# Sourced by the other scripts, with $root set to the checkout. Each function installs what it needs at first use.

fail() {
  echo "mmapfs: $1" >&2
  exit 1
}

# Runs an npm command in the checkout. One runs at a time, and its output is shown only if it fails.
quiet_npm() {
  what=$1
  shift
  command -v npm >/dev/null || fail "Cannot install $what: there is no npm; install Node 20 or later"
  mkdir -p "$root/.tools" 2>/dev/null && [ -w "$root/.tools" ] ||
    fail "Cannot install $what: $root cannot be written; run this once as its owner"
  echo "mmapfs: installing $what (first use only)" >&2
  said=$(cd "$root" && npm "$@" --ignore-scripts --no-audit --no-fund --loglevel=error 2>&1 </dev/null) ||
    fail "Cannot install $what: npm says: $(echo "$said" | head -n 3 | tr '\n' ' ')"
}

# Runs a function in a subshell, under a lock if the checkout can be written.
locked() {
  if mkdir -p "$root/.tools" 2>/dev/null && [ -w "$root/.tools" ] && command -v flock >/dev/null; then
    (flock 9 && "$@") 9<"$root/.tools" || exit
  else
    ("$@") || exit
  fi
}

# Sets $deno to the checkout's own Deno, if it has one.
own_deno() {
  for deno in "$root"/.tools/deno "$root"/node_modules/@deno/linux-*/deno; do
    [ -x "$deno" ] && return
  done
  return 1
}

# Deno alone installs in a few seconds, where every development package takes half a minute.
install_deno() {
  own_deno && return
  version=$(sed -n 's/.*"deno": "\(.*\)".*/\1/p' "$root/package.json")
  quiet_npm "Deno $version" install --prefix .tools/download --no-save "deno@$version"
  mv "$root"/.tools/download/node_modules/@deno/linux-*/deno "$root/.tools/deno" 2>/dev/null ||
    fail "Cannot install Deno: npm has none for this machine; mmapfs needs Linux with glibc"
  chmod 755 "$root/.tools/deno"
  rm -rf "$root/.tools/download"
}

# Sets $deno: the checkout's, the machine's if it is Deno 2 or later, or a new one from npm.
find_deno() {
  own_deno && return
  deno=$(command -v deno) && case $("$deno" -V) in "deno "[01].*) ;; *) return ;; esac
  locked install_deno
  own_deno
}

install_packages() {
  [ -e "$root/node_modules/typescript" ] && [ -e "$root/node_modules/tap" ] &&
    [ ! "$root/package-lock.json" -nt "$root/node_modules/.package-lock.json" ] && return
  quiet_npm "the development packages" ci --include=dev --include=optional --global=false --dry-run=false
}

# Installs Debian packages that are missing. Each argument is PACKAGE:COMMAND or PACKAGE:/FILE.
need_system() {
  missing=
  for pair; do
    case ${pair#*:} in /*) [ -e "${pair#*:}" ] ;; *) command -v "${pair#*:}" >/dev/null ;; esac || missing="$missing ${pair%%:*}"
  done
  [ -z "$missing" ] && return
  if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    echo "mmapfs: installing$missing" >&2
    # shellcheck disable=SC2086
    said=$({ apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing; } 2>&1 </dev/null) ||
      fail "Cannot install$missing: $(echo "$said" | tail -n 1)"
  else
    echo "mmapfs: what needs these is skipped; as root, run: apt-get install$missing" >&2
  fi
}

# Installs a release of Node from npm as .tools/node-NAME, for the tests of the library. The arguments are NAME and a version.
install_node() {
  [ -x "$root/.tools/node-$1" ] && return
  quiet_npm "Node $2" install --prefix .tools/download --no-save "node-linux-$(node -p process.arch)@$2"
  mv "$root"/.tools/download/node_modules/node-linux-*/bin/node "$root/.tools/node-$1"
  rm -rf "$root/.tools/download"
}

# Installs Bun from npm as .tools/bun, for the same tests.
install_bun() {
  [ -x "$root/.tools/bun" ] && return
  case $(node -p process.arch) in x64) build=x64 ;; *) build=aarch64 ;; esac
  quiet_npm Bun install --prefix .tools/download --no-save "@oven/bun-linux-$build"
  mv "$root"/.tools/download/node_modules/@oven/bun-linux-*/bin/bun "$root/.tools/bun"
  rm -rf "$root/.tools/download"
}

# Installs pnpm from npm as .tools/pnpm, for the tests of the package.
install_pnpm() {
  [ -x "$root/.tools/pnpm" ] && return
  quiet_npm pnpm install --prefix .tools/download --no-save "@pnpm/exe.linux-$(node -p process.arch)@12"
  mv "$root"/.tools/download/node_modules/@pnpm/exe.linux-*/pnpm "$root/.tools/pnpm"
  chmod 755 "$root/.tools/pnpm"
  rm -rf "$root/.tools/download"
}

install_runtimes() {
  install_pnpm
  install_node 20 20
  install_node newest latest
  install_bun
}
