#!/bin/sh
# Writes the keys, passwords, certificates and NATS permissions of a deployment to DIR, one
# directory for each part. Running it again keeps what exists, adds new regions, and brings the
# permissions up to date with the installed release.
#
# Usage: setup.sh DIR REGION...
#   OUTRIDER    how to run outrider. Default: outrider
#   NATS_HOSTS  the names by which the NATS servers are reached. Default: those of the last run,
#               or nats-1 nats-2 nats-3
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

# user NAME DIRECTORY [ARGUMENTS OF outrider permissions]
users=
user() {
  name=$1 part=$2 include=
  shift 2
  keep "$part/nats-password" password
  keep "$part/ca.crt" cat "$dir/admin/ca.crt"
  if [ $# -gt 0 ]; then
    permissions=$($outrider permissions --nats-domain hub "$@")
    printf '%s\n' "$permissions" > "$dir/nats/user-$name.conf"
    include="include user-$name.conf"
  fi
  users="$users
      {
        user: \"$name\"
        password: \"$(cat "$dir/$part/nats-password")\"
        $include
      }"
}

keep admin/ca.key key
keep admin/ca.crt openssl req -x509 -new -key "$dir/admin/ca.key" -days 3650 -subj "/CN=Outrider NATS CA"
keep admin/system-password password
keep nats/ca.crt cat "$dir/admin/ca.crt"
keep nats/server.key key
keep nats/server.crt certificate
keep hub/admin-token password
keep hub/master-key openssl rand -base64 32
user hub hub
user relay relay relay
user producer producer producer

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
# The regions of earlier runs keep their users.
for part in $(cd "$dir" && set +f && echo dispatcher-*); do
  region=${part#dispatcher-}
  user "region-$region" "$part" region "$region"
  keep "leaf-$region/credentials.conf" leaf_credentials "$region"
done

cat > "$dir/nats/accounts.conf" <<END
accounts {
  OUTRIDER {
    jetstream: enabled
    users: [$users
    ]
  }
  SYS {
    users: [{user: system, password: "$(cat "$dir/admin/system-password")"}]
  }
}
END
echo "Wrote $dir. Keep a copy of hub/master-key somewhere safe: no backup can be used without it."
