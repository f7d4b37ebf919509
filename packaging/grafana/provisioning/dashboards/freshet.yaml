# For /etc/grafana/provisioning/dashboards/. Put freshet.json in the folder named below.
apiVersion: 1
providers:
  - name: Freshet
    type: file
    options:
      path: /etc/grafana/dashboards/freshet
