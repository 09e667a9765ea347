# Notes what a shell and a runtime are about to change, so that COMMAND gets it as it was (cli/support/caller.ts).
case ${1:-} in run | check) MMAPFS_CALLER=$(ulimit -Sn; base64 -w0 2>/dev/null </proc/$$/environ); [ ${#MMAPFS_CALLER} -lt 100000 ] || MMAPFS_CALLER=$(ulimit -Sn); export MMAPFS_CALLER ;; esac
# Under `run`, the command itself leaves the preload library out: a JavaScript runtime cannot start under most profiles.
case ${LD_PRELOAD:-} in *libmmapfs*) LD_PRELOAD=$(echo "$LD_PRELOAD" | sed -E 's#[^: ]*/libmmapfs[^/: ]*[: ]?##g'); export MMAPFS_CALLER="${MMAPFS_CALLER:-0}" ;; esac
# NODE_OPTIONS and the channel to a parent Node are the application's.
case ${MMAPFS_CALLER:+run}${NODE_OPTIONS:+,set} in run,set) export MMAPFS_NODE_OPTIONS="$NODE_OPTIONS"; unset NODE_OPTIONS ;; esac
case ${MMAPFS_CALLER:+run}${NODE_CHANNEL_FD:+,set} in run,set) export MMAPFS_NODE_CHANNEL_FD="$NODE_CHANNEL_FD"; unset NODE_CHANNEL_FD ;; esac
