# docker compose up --detach
# Each container reads its own folder as `user`, who must own this bundle.
name: pnpgrid-site
services:
  broker:
    image: pnpgrid:0.1.0
    entrypoint:
    - mosquitto
    command:
    - -c
    - container.conf
    working_dir: /etc/pnpgrid
    user: 10001:10001
    volumes:
    - ./broker:/etc/pnpgrid:ro
    tmpfs:
    - /tmp
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
    init: true
    ports:
    - 127.0.0.1:18883:18883
    restart: unless-stopped
  plant:
    image: pnpgrid:0.1.0
    entrypoint:
    - pnpgrid
    command:
    - plant
    - /etc/pnpgrid/scenario.toml
    - --wait=forever
    - --duration=forever
    - --broker=mqtts://broker:18883
    - --username=plant
    - --password-file=/etc/pnpgrid/password
    - --ca=/etc/pnpgrid/ca.crt
    - --cert=/etc/pnpgrid/tls.crt
    - --key=/etc/pnpgrid/tls.key
    working_dir: /data
    user: 10001:10001
    volumes:
    - ./plant:/etc/pnpgrid:ro
    - ./runs:/data/runs
    tmpfs:
    - /tmp
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
    init: true
    depends_on:
    - broker
    stop_grace_period: 60s
  dgu-1:
    image: pnpgrid-agent:0.1.0
    entrypoint:
    - pnpgrid
    command:
    - agent
    - '@agent.args'
    - --broker=mqtts://broker:18883
    - --log=/data/logs/agent-1.jsonl
    working_dir: /etc/pnpgrid
    user: 10001:10001
    volumes:
    - ./agents/1:/etc/pnpgrid:ro
    - ./logs/1:/data/logs
    tmpfs:
    - /tmp
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
    init: true
    build:
      context: image
      args:
        PART: agent
        ORIGIN: pnpgrid:0.1.0
    depends_on:
    - broker
    restart: unless-stopped
  dgu-2:
    image: pnpgrid-agent:0.1.0
    entrypoint:
    - pnpgrid
    command:
    - agent
    - '@agent.args'
    - --broker=mqtts://broker:18883
    - --log=/data/logs/agent-2.jsonl
    working_dir: /etc/pnpgrid
    user: 10001:10001
    volumes:
    - ./agents/2:/etc/pnpgrid:ro
    - ./logs/2:/data/logs
    tmpfs:
    - /tmp
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
    init: true
    build:
      context: image
      args:
        PART: agent
        ORIGIN: pnpgrid:0.1.0
    depends_on:
    - broker
    restart: unless-stopped
