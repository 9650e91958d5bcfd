# ptrstream with InfluxDB, Mosquitto and Grafana. Copy env.example to .env first; see docs/guide/install.md.

x-unattended: &unattended
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  # Docker's default log grows until the disk is full.
  logging:
    driver: local

services:
  ptrstream:
    <<: *unattended
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    read_only: true
    cap_drop: [ALL]
    tmpfs: [/tmp]
    environment:
      PTRSTREAM_WEB_TOKEN: ${PTRSTREAM_WEB_TOKEN:?set it in .env}
      INFLUXDB_WRITE_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?set it in .env}
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in .env}
    volumes:
      - ./config:/config:ro
      - ptrstream:/data
      - type: bind
        source: ${PTRSTREAM_RAW:?set it in .env}
        target: /raw
        read_only: true
    ports: ["127.0.0.1:8050:8050"]

  influxdb:
    <<: *unattended
    image: influxdb:1.8
    environment:
      INFLUXDB_DB: ptr
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_HTTP_LOG_ENABLED: "false"
      INFLUXDB_DATA_QUERY_LOG_ENABLED: "false"
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUXDB_ADMIN_PASSWORD:?set it in .env}
      INFLUXDB_WRITE_USER: ptrstream
      INFLUXDB_WRITE_USER_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?set it in .env}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUXDB_READ_PASSWORD:?set it in .env}
    volumes:
      - influxdb:/var/lib/influxdb
    ports: ["127.0.0.1:8086:8086"]

  mosquitto:
    <<: *unattended
    image: eclipse-mosquitto:2.0
    user: mosquitto
    read_only: true
    cap_drop: [ALL]
    tmpfs: [/tmp]
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in .env}
    # The password file is made at each start, so that the password is kept in .env alone.
    entrypoint:
      - sh
      - -ec
      - |
        umask 077
        printf 'ptrstream:%s\n' "$$MQTT_PASSWORD" > /tmp/passwords
        mosquitto_passwd -U /tmp/passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
    ports: ["127.0.0.1:1883:1883"]

  grafana:
    <<: *unattended
    image: grafana/grafana:12.0.2
    cap_drop: [ALL]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?set it in .env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      INFLUXDB_READ_PASSWORD: ${INFLUXDB_READ_PASSWORD:?set it in .env}
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

volumes:
  ptrstream:
  influxdb:
  grafana:
