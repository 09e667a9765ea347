import { DEFINITIONS } from "../fs/options/definitions.ts";
import { PROFILES } from "../vm/profiles/all.ts";
import { Arguments } from "./support/arguments.ts";
import { OPTION_ROWS } from "./support/mount_flags.ts";
import { print } from "./support/output.ts";
import { COMMANDS, loadCommand } from "./support/overview.ts";

export const help = `Usage: mmapfs completion bash|zsh|fish

Prints a script that completes the commands, their flags, profiles and options. Put one of these in the shell's
start-up file:

  source <(mmapfs completion bash)
  source <(mmapfs completion zsh)
  mmapfs completion fish | source`;

/** Lists of words with spaces between them: the flags of each command, and the values that can follow some words. */
type Words = [key: string, words: string][];
const COMMAND_WORDS = [...Object.keys(COMMANDS), "help", "version"].join(" ");

function flagsIn(text: string): string {
  const defining = text.split("\n").filter((line) => /^(Usage:| {2}-)/.test(line)).map((line) =>
    line.trim().split("  ")[0]
  );
  return [...new Set([...defining.join(" ").match(/(?<![\w-])--?[a-z][\w-]*/g) ?? [], "--help"])].join(" ");
}

function valueWords(): Words {
  const settings = OPTION_ROWS.flatMap(([row]) => {
    const [key, values] = row.split("=");
    return values?.split("|").map((value) => `${key}=${/^[A-Z]+$/.test(value) ? "" : value}`) ?? [row];
  });
  const profiles = Object.keys(PROFILES).join(" ");
  return [
    ["-o", settings.join(" ")],
    ["--profile", profiles],
    ["--target", `${profiles} all`],
    ["--driver", DEFINITIONS.driver.read.choices!.join(" ")],
    ["completion", Object.keys(SCRIPTS).join(" ")],
  ];
}

/** A function for bash and zsh, which prints what can complete a word. Its arguments: command, previous word, word. */
function chooser(flags: Words, values: Words): string {
  const cases = (words: Words) => words.map(([key, list]) => `    ${key}) echo '${list}'; return ;;\n`).join("");
  return `_mmapfs_words() {
  [ -n "$1" ] || { echo '${COMMAND_WORDS}'; return; }
  case $2 in
${cases(values)}  esac
  case $3 in -*) ;; *) return ;; esac
  case $1 in
${cases(flags)}  esac
}`;
}

const SCRIPTS: Readonly<Record<string, (flags: Words, values: Words) => string>> = {
  bash: (flags, values) =>
    `${chooser(flags, values)}
_mmapfs() {
  # bash splits words at "=", so the line is split again here.
  local line=\${COMP_LINE:0:COMP_POINT} before
  local word=\${line##* }
  read -ra before <<<"\${line%"$word"}"
  [[ $line != *" -- "* ]] || return 0
  COMPREPLY=($(compgen -W "$(_mmapfs_words "\${before[1]}" "\${before[-1]}" "$word")" -- "$word"))
  [[ $word != *=* ]] || COMPREPLY=("\${COMPREPLY[@]#*=}")
}
complete -o default -F _mmapfs mmapfs`,
  zsh: (flags, values) =>
    `${chooser(flags, values)}
_mmapfs() {
  local -a before=("\${(@)words[1,CURRENT-1]}") found
  (( \${before[(Ie)--]} )) || found=($(_mmapfs_words "$before[2]" "$before[-1]" "$words[CURRENT]"))
  if (( $#found )); then compadd -- $found; else _files; fi
}
(( $+functions[compdef] )) || { autoload -U compinit && compinit; }
compdef _mmapfs mmapfs`,
  fish: (flags, values) =>
    [
      `complete -c mmapfs -f -n __fish_use_subcommand -a '${COMMAND_WORDS}'`,
      ...flags.flatMap(([command, list]) =>
        list.split(" ").map((flag) => {
          const words = values.find(([key]) => key === flag)?.[1];
          const spelling = flag.replace(/^--?/, (dashes) => dashes === "-" ? "-s " : "-l ");
          return `complete -c mmapfs -n '__fish_seen_subcommand_from ${command}' ${spelling}${
            words ? ` -x -a '${words}'` : ""
          }`;
        })
      ),
      `complete -c mmapfs -f -n '__fish_seen_subcommand_from completion' -a '${Object.keys(SCRIPTS).join(" ")}'`,
    ].join("\n"),
};

export async function run(given: string[]): Promise<number> {
  const args = new Arguments("completion", given).limit(1);
  const [shell = ""] = args.operands;
  if (!Object.hasOwn(SCRIPTS, shell)) throw args.mistake("completion needs a shell: bash, zsh or fish");
  const flags: Words = [];
  for (const name of Object.keys(COMMANDS)) flags.push([name, flagsIn((await loadCommand(name)).help)]);
  print(SCRIPTS[shell]!(flags, valueWords()));
  return 0;
}
