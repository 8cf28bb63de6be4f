# kubectl apply --server-side -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pnpgrid-site
resources:
- kubernetes.yaml
secretGenerator:
- name: broker
  files:
  - broker/acl
  - broker/ca.crt
  - broker/container.conf
  - broker/mosquitto.conf
  - broker/passwords
  - broker/tls.crt
  - broker/tls.key
- name: plant
  files:
  - plant/ca.crt
  - plant/password
  - plant/scenario.toml
  - plant/tls.crt
  - plant/tls.key
- name: dgu-1
  files:
  - agents/1/agent.args
  - agents/1/ca.crt
  - agents/1/password
  - agents/1/tls.crt
  - agents/1/tls.key
- name: dgu-2
  files:
  - agents/2/agent.args
  - agents/2/ca.crt
  - agents/2/own.py
  - agents/2/password
  - agents/2/tls.crt
  - agents/2/tls.key
