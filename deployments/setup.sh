#!/bin/sh
# Writes the keys, passwords, certificates and NATS accounts of a deployment to DIR, one
# directory for each part. Running it again keeps what exists, adds new regions, and brings the
# permissions up to date with the installed release.
#
# Usage: setup.sh DIR REGION...
#   OUTRIDER    how to run outrider. Default: outrider
#   NATS_HOSTS  the names by which the NATS servers are reached. Default: those of the last run,
#               or nats-1 nats-2 nats-3
#   REGION_QUOTA  the storage of each new region, summed over its three replicas. Default: 100GB.
#               To change a region's, edit DIR/admin/quota-REGION and run this again.
set -euf
[ $# -ge 2 ] || { echo "usage: setup.sh DIR REGION..." >&2; exit 2; }
outrider=${OUTRIDER:-outrider}
# DIR keeps other users out. What is in it is readable, so that a container's user can mount its part.
mkdir -p "$1"
chmod 700 "$1"
dir=$(cd "$1" && pwd)
shift
umask 022
hosts=${NATS_HOSTS:-$(cat "$dir/admin/nats-hosts" 2> /dev/null || echo nats-1 nats-2 nats-3)}
mkdir -p "$dir/admin"
echo "$hosts" > "$dir/admin/nats-hosts"

# keep FILE COMMAND... stores the output of COMMAND, unless FILE exists.
keep() {
  file=$dir/$1
  shift
  [ -s "$file" ] && return
  mkdir -p "${file%/*}"
  "$@" > "$file.new"
  mv "$file.new" "$file"
}
password() { random=$(openssl rand -hex 24) && echo "p$random"; }
key() { openssl ecparam -name prime256v1 -genkey -noout; }
certificate() {
  names=
  for host in $hosts; do names=$names${names:+,}DNS:$host; done
  printf 'subjectAltName=%s\nextendedKeyUsage=serverAuth,clientAuth\n' "$names" > "$dir/admin/server.ext"
  openssl req -new -key "$dir/nats/server.key" -subj /CN=outrider-nats |
    openssl x509 -req -days 825 -CA "$dir/admin/ca.crt" -CAkey "$dir/admin/ca.key" -CAcreateserial -extfile "$dir/admin/server.ext" 2> /dev/null
}
leaf_credentials() {
  echo "LOCAL_PASSWORD: \"$(cat "$dir/dispatcher-$1/leaf-password")\""
  echo "HUB_URLS: ["
  for host in $hosts; do echo "  \"tls://region-$1:$(cat "$dir/dispatcher-$1/nats-password")@$host:7422\""; done
  echo "]"
}

permissions() {
  file=$dir/nats/$1.conf
  shift
  text=$($outrider permissions --nats-domain hub "$@")
  printf '%s\n' "$text" > "$file"
}

# user NAME PASSWORD-FILE [ARGUMENTS OF outrider permissions] prints a user's block.
user() {
  name=$1 secret=$2
  shift 2
  keep "$secret" password
  keep "${secret%/*}/ca.crt" cat "$dir/admin/ca.crt"
  printf '      {\n        user: "%s"\n        password: "%s"\n' "$name" "$(cat "$dir/$secret")"
  if [ $# -gt 0 ]; then
    permissions "user-$name" "$@"
    echo "        include user-$name.conf"
  fi
  echo "      }"
}

# submitters ACCOUNT KIND prints an account that has no streams, and imports what it may send to.
submitters() {
  permissions "imports-$2" imports "$2"
  printf '  %s {\n    include imports-%s.conf\n    users: [\n' "$1" "$2"
  user "$2" "$2/nats-password" "$2"
  printf '    ]\n  }\n'
}

# region_account REGION prints the account that holds a region's streams.
region_account() {
  keep "admin/quota-$1" echo "${REGION_QUOTA:-100GB}"
  cat <<END
  "REGION-$1" {
    jetstream { max_file: $(cat "$dir/admin/quota-$1"), max_mem: 1MB, max_streams: 8, max_consumers: 100000 }
    users: [
END
  user "region-$1" "dispatcher-$1/nats-password" region "$1"
  user "hub.region-$1" "hub/nats-password.region-$1"
  printf '    ]\n  }\n'
}

keep admin/ca.key key
keep admin/ca.crt openssl req -x509 -new -key "$dir/admin/ca.key" -days 3650 -subj "/CN=Outrider NATS CA"
keep admin/system-password password
keep nats/ca.crt cat "$dir/admin/ca.crt"
keep nats/server.key key
keep nats/server.crt certificate
keep hub/admin-token password
keep hub/master-key openssl rand -base64 32

OUTRIDER_MASTER_KEY=$(cat "$dir/hub/master-key")
export OUTRIDER_MASTER_KEY
for region in "$@"; do
  $outrider permissions region "$region" > /dev/null # refuses a bad name before it is part of a path
  keep "dispatcher-$region/region-key" $outrider region-key "$region"
  keep "egress-$region/egress-token" password
  keep "dispatcher-$region/egress-token" cat "$dir/egress-$region/egress-token"
  keep "dispatcher-$region/leaf-password" password
  keep "leaf-$region/ca.crt" cat "$dir/admin/ca.crt"
done

permissions exports exports
{
  printf 'accounts {\n  OUTRIDER {\n    jetstream: enabled\n    include exports.conf\n    users: [\n'
  user hub hub/nats-password
  printf '    ]\n  }\n'
  submitters RELAY relay
  submitters PRODUCER producer
  # The regions of earlier runs keep their accounts.
  for part in $(cd "$dir" && set +f && echo dispatcher-*); do
    region=${part#dispatcher-}
    region_account "$region"
    leaf_credentials "$region" > "$dir/leaf-$region/credentials.conf"
  done
  printf '  SYS {\n    users: [{user: system, password: "%s"}]\n  }\n}\n' "$(cat "$dir/admin/system-password")"
} > "$dir/nats/accounts.conf.new"
mv "$dir/nats/accounts.conf.new" "$dir/nats/accounts.conf"
echo "Wrote $dir. Keep a copy of hub/master-key somewhere safe: no backup can be used without it."
