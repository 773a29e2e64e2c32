# shellcheck shell=bash
# Runs each line of input as a command, and follows its output with a line of "@" and its status.
serve() {
    local line
    echo @0
    while read -r line; do
        (set -e; eval "$line") </dev/null
        printf '\n@%d\n' $?
    done
}
