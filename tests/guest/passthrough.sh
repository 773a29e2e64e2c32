#!/bin/bash
# In the guest: a node on PCI NICs.  passthrough.sh PWEDGE
# shellcheck source-path=SCRIPTDIR disable=SC2317
source "$(dirname "$0")/serve.sh"
binary=$1
export PWEDGE_SOCKET=/run/api.sock

pwedge() { "$binary" "$@"; }

# attach DRIVER NIC...
attach() {
    local nic folder
    modprobe "$1"
    for nic in "${@:2}"; do
        folder=/sys/bus/pci/devices/$nic
        echo "$1" >"$folder/driver_override"
        [[ ! -e $folder/driver ]] || echo "$nic" >"$folder/driver/unbind"
        echo "$nic" >/sys/bus/pci/drivers_probe
    done
}

# start CONFIG: returns once the node answers, and fails with its log if it ends first.
start() {
    rm -f /run/status "$PWEDGE_SOCKET"
    printf %b "$1" >/run/pwedge.toml
    (
        set +e
        "$binary" run /run/pwedge.toml &
        echo $! >/run/pid
        wait $!
        echo $? >/run/status
    ) &>/run/log &
    until [[ -S $PWEDGE_SOCKET || -s /run/status ]]; do sleep 0.2; done
    [[ ! -s /run/status ]] || { cat /run/log; return 1; }
}

# Prints the node's log, and has its exit status.
stop() {
    [[ -s /run/status ]] || kill "$(</run/pid)"
    until [[ -s /run/status ]]; do sleep 0.2; done
    cat /run/log
    return "$(</run/status)"
}

serve
